"""Config files: YAML whose keys are a command's flags."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from torchgames.data.encoding import to_utf8
from torchgames.errors import InputError

MAX_BYTES = 2**20
INPUT_KEYS = ("data", "network", "trips")
_PACKAGE = Path(__file__).parent
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


class _Loader(yaml.BaseLoader):
    """Leaves every value as text, for its setting to judge: YAML would read `NO` as false and `1e-3` as a word."""

    def construct_scalar(self, node: Any) -> Any:
        return None if node.style is None and node.value in ("", "~", "null") else super().construct_scalar(node)

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if (name := _key(str(key.value))) in seen:
                raise yaml.MarkedYAMLError(problem=f"the key '{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):  # a few lines of them can expand to gigabytes
            raise yaml.MarkedYAMLError(problem="aliases are not supported", problem_mark=self.peek_event().start_mark)
        return super().compose_node(parent, index)


def read_config(name: str) -> dict[str, Any]:
    """The settings in a file, or in the shipped config of that name. Empty ones are left out."""
    path = _find(name)
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than a config file's limit of {MAX_BYTES:,} bytes")
    try:
        contents = yaml.load(_text(path), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cure = "; put a Windows path in single quotes" * ("escape" in str(error.problem))
        raise InputError(f"{path}{line}: {error.problem}{cure}") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{path} is not YAML text; save it as UTF-8") from None
    if not isinstance(contents, dict):
        raise InputError(f"{path} must hold lines of the form 'key: value'")
    settings = {_key(str(key)): value for key, value in contents.items() if value is not None}
    return settings | {key: _beside(path.parent, settings[key]) for key in INPUT_KEYS if key in settings}


def config_text(settings: BaseModel) -> str:
    """Every setting, with full paths, as a config that repeats the run."""
    values = settings.model_dump(mode="json", exclude={"out"})
    for key in values.keys() & INPUT_KEYS:
        values[key] = _absolute(values[key])
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True)


def _find(name: str) -> Path:
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (pathlib's fails on an unknown user)
    shipped = {file.stem: file for file in sorted(SHIPPED.glob("*.yaml"))}
    if path.exists() and not path.is_dir():
        return path
    if path.parent in (Path(), Path("configs")) and path.stem in shipped:
        return shipped[path.stem]
    raise InputError(f"there is no config file {name}; the shipped ones are {', '.join(shipped)}")


def _text(path: Path) -> str:
    """Decoded as tables are, with spaces for the tabs and no-break spaces that YAML chokes on."""
    try:
        text = to_utf8(path.read_bytes(), str(path)).decode()
    except InputError as error:  # its cure is a flag for tables
        raise InputError(f"{str(error).split('. ')[0]}. Save the config as UTF-8.") from None
    return re.sub(r"^[ \t]+|[ \t]+$|(?<=[:-])[\t\xa0]+", _spaces, text, flags=re.MULTILINE)


def _spaces(blank: re.Match[str]) -> str:
    return blank[0].replace("\xa0", " ").expandtabs(2)


def _key(text: str) -> str:
    return text.strip().replace("-", "_")


def _beside(folder: Path, value: Any) -> Any:
    """A relative path starts at the config's own folder if the file is there, and else at the working one."""
    if isinstance(value, list):
        return [_beside(folder, item) for item in value]
    return str(folder / value) if isinstance(value, str) and (folder / value).is_file() else value


def _absolute(value: Any) -> Any:
    if isinstance(value, list):
        return [_absolute(item) for item in value]
    return value if value in (None, "-") else str(Path(value).resolve())
