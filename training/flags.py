"""Flags and config files, both derived from a command's settings class."""

from __future__ import annotations

import argparse
import difflib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NoReturn, TypeVar, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from torchgames.data.dates import Order
from torchgames.data.table_format import TableFormat
from torchgames.errors import InputError


def pairs(value: Any) -> Any:
    """ "a=1,b=2" as a mapping. A comma that is not followed by `key=` belongs to the value."""
    if isinstance(value, list) and all(isinstance(part, str) for part in value):
        value = ",".join(value)
    if not isinstance(value, str):
        return value
    found: dict[str, str] = {}
    key = None
    for part in value.split(","):
        if "=" in part:
            key, text = part.split("=", 1)
            if (key := key.strip()) in found:
                raise ValueError(f"'{key}' is given twice")
            found[key] = text
        elif key is None:
            raise ValueError("expected NAME=VALUE pairs with commas between them")
        else:
            found[key] += f",{part}"
    return {key: text.strip() for key, text in found.items()}


def _weight_or_estimate(value: Any) -> Any:
    try:
        return value if value in (None, "estimate") else float(value)
    except (TypeError, ValueError):
        raise ValueError("give a weight such as 0.5, or 'estimate'") from None


def at_home(path: Path | str) -> Path:
    """With ~ expanded. `Path.expanduser` would fail on a name such as ~sales.csv."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


Item = TypeVar("Item")
Many = Annotated[list[Item], BeforeValidator(lambda value: value if isinstance(value, list) else [value])]
Location = Annotated[Path, AfterValidator(at_home)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Lags = Many[Annotated[int, Field(ge=1, le=1000)]]
Widths = Many[Annotated[int, Field(ge=1, le=10_000)]]
NEURAL = "let a network of the feature_* columns, or else of the signals or --lags, move these parameters"
LAGS = "give the network the play and signals of so many periods ago, and the calendar: 1 2 24 25 for hours"
ConductFlag = Annotated[float | Literal["estimate"] | None, BeforeValidator(_weight_or_estimate)]
CONDUCT = "the weight on rivals' profit, from 0 (Nash play, the default) to 1 (collusion), or 'estimate'"


class Flags(BaseModel):
    """The base of all settings. A field's description is its help, and the class's docstring is the command's."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
    positional: ClassVar[tuple[str, ...]] = ()


class TableFlags(Flags):
    """For commands that read a table."""

    columns: Annotated[dict[str, str], BeforeValidator(pairs)] = Field(
        {}, description="our names for the table's headers, as in firm=airline,period=quarter"
    )
    encoding: str | None = Field(None, description="the table's code page, such as cp1250")
    delimiter: str | None = Field(None, description="the character between cells, or 'tab'")
    decimal: Literal[".", ","] | None = Field(None, description="the decimal mark")
    dates: Order | None = Field(None, description="how to read a date such as 01/02/2020")
    sheet: str | None = Field(None, description="the sheet of an xlsx file, or the table in a zip file")
    wide: bool = Field(False, description="the table has a column per firm")

    def remembered(self) -> dict[str, Any]:
        """What a checkpoint keeps, for `predict` to read later tables by."""
        return self.model_dump(include={"columns", "wide", "encoding", "decimal", "dates"})

    def table_format(self) -> TableFormat:
        return TableFormat(**{name: getattr(self, name) for name in TableFlags.model_fields})


Settings = TypeVar("Settings", bound=Flags)


def parse(kind: type[Settings], arguments: Sequence[str], program: str) -> Settings:
    """Settings from the flags, and from the config file for those that are not given."""
    given = vars(_parser(kind, program).parse_args(arguments))
    stored: dict[str, Any] = {}
    if config := given.pop("config", None):
        from training.config import read_config

        stored = read_config(config)
    try:
        return kind.model_validate(stored | given)
    except ValidationError as error:
        raise InputError(_explain(kind, error.errors()[0], given, config)) from None


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse's own takes -5e6 for a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser(kind: type[Flags], program: str) -> argparse.ArgumentParser:
    # Abbreviations are off: a later flag would make them ambiguous, and break scripts.
    parser = _Parser(program, description=kind.__doc__, argument_default=argparse.SUPPRESS, allow_abbrev=False)
    parser.add_argument("--config", metavar="FILE", help="a YAML file of these settings, which flags override")
    table = parser.add_argument_group("reading the table")
    for name, field in kind.model_fields.items():
        options: dict[str, Any] = {"help": field.description}
        if field.default and not field.is_required():
            options["help"] += f" (default: {field.default})"
        if name in kind.positional:
            parser.add_argument(name, nargs="?", metavar=name.upper(), **options)
            continue
        if field.annotation is bool:
            options["action"] = argparse.BooleanOptionalAction
        elif get_origin(field.annotation) is list:
            options |= {"action": "extend", "nargs": "+"}
        elif get_origin(field.annotation) is dict:
            options["action"] = "append"
        elif choices := _choices(field.annotation):
            options["metavar"] = "|".join(choices)
        (table if name in TableFlags.model_fields else parser).add_argument(_flag(name), **options)
    return parser


def _choices(annotation: Any) -> Sequence[str]:
    options = [part for part in get_args(annotation) if part is not type(None)]
    if get_origin(annotation) is Literal:
        return options
    return _choices(options[0]) if len(options) == 1 else ()


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _explain(kind: type[Flags], error: Mapping[str, Any], given: Mapping[str, Any], config: str | None) -> str:
    reason = error["msg"].removeprefix("Value error, ")
    if not error["loc"]:
        return reason
    name = str(error["loc"][0])
    flag = name.upper() if name in kind.positional else _flag(name)
    if error["type"] == "missing" and len(error["loc"]) == 1:
        return f"{flag} is required: {kind.model_fields[name].description}"
    if name not in kind.model_fields:
        close = difflib.get_close_matches(name.lower(), kind.model_fields, n=1)
        cure = f"did you mean '{close[0]}'?" if close else f"the keys are {', '.join(kind.model_fields)}"
        return f"{config}: unknown key '{name}'; {cure}"
    if error["input"] is None and len(error["loc"]) > 1:
        return f"{config}: in {name}, '{error['loc'][-1]}' has no value; numbers take a decimal point, not a comma"
    return f"{flag if name in given else f'{config}: {name}'} is {error['input']!r}: {reason[0].lower()}{reason[1:]}"
