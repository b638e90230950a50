"""What a program can see of the package, as plain data. Run on a release, it prints the record that later ones keep:

PYTHONPATH=RELEASE python tests/public_surface.py > tests/fixtures/surface-VERSION.yaml
"""

import inspect
import re
import sys
import warnings
from contextlib import redirect_stdout, suppress
from importlib import import_module
from io import StringIO

import yaml
from torch import nn

import torchgames as tg
from training import cli


def find(name):
    """The object at a dotted name under `tg`."""
    found = tg
    for part in name.split("."):
        found = getattr(found, part)
    return found


def arguments(function):
    """As in a signature, without types: ["table", "game=None", "*", "seed=0"]."""
    signature = inspect.signature(function)
    listed = []
    for name, argument in signature.parameters.items():
        stars = {argument.VAR_POSITIONAL: "*", argument.VAR_KEYWORD: "**"}.get(argument.kind, "")
        if argument.kind is argument.KEYWORD_ONLY and not any(each.startswith("*") for each in listed):
            listed.append("*")
        listed.append(stars + name + ("" if argument.default is argument.empty else f"={_shown(argument.default)}"))
    return listed


def _shown(default):
    """Without what may change unseen: a class's module, and the fields of a record that holds only defaults."""
    if inspect.isclass(default) or inspect.isroutine(default):
        return default.__name__
    with suppress(TypeError):
        if _is_ours(type(default)) and default == type(default)():
            return f"{type(default).__name__}()"
    return repr(default)


def _is_ours(kind):
    return kind.__module__.startswith("torchgames")


def _members(kind):
    names = {name for base in kind.__mro__ if _is_ours(base) for name in vars(base)}
    protocols = {"__call__", "__getitem__", "__iter__", "__len__"}
    return sorted(name for name in names if name in protocols or not name.startswith("_"))


def library():
    """The arguments of each function, class and method, by dotted name. None for what takes none, as a property."""
    optimizers = ["optim.ExponentiatedGradient", "optim.ProjectedGradient"]
    found = {}
    for name in [*(name for name in tg.__all__ if name != "optim"), *optimizers]:
        value = find(name)
        found[name] = None if inspect.isclass(value) and issubclass(value, Exception) else arguments(value)
        for member in _members(value) if inspect.isclass(value) else ():
            method = getattr(value, member)
            found[f"{name}.{member}"] = arguments(method) if inspect.isroutine(method) and callable(method) else None
    return found


def attributes():
    """The public attributes that objects get as they are built, by class."""
    import cvxpy as cp

    simulator = tg.Simulator(0, [("a", "north"), ("b", "north")])
    table = simulator.table(12, 0.05, prices=True)
    x, taste = cp.Variable(), cp.Parameter(nonneg=True, name="taste")
    player = tg.Player("ida", x, taste * cp.log(x), [x <= 1])
    road = {"from": [1], "to": [2], "capacity": [1.0], "free_flow_time": [1.0]}
    with warnings.catch_warnings(action="ignore"):
        fit = tg.fit(table)
        observations, learner = fit.game.read(table), tg.OnlineLearner()
        made = [simulator, fit, fit.model, fit.counterfactual(table, tax=0.01), learner, player]
        made += [tg.read_table(table), observations, tg.ObservationStream(list)]
        made += [tg.certify(fit.model, observations.batch), tg.NeuralGame(fit.game, nn.Linear(1, 1), ["intercept"])]
        made += [fit.game, tg.Bertrand.from_table(table), tg.ConvexGame([player], [taste]), tg.Quadratic(["a"])]
        made += [tg.Polymatrix({"a": "xy"}), tg.Routing(road, [(1, 2, 1.0)]), tg.Block("b"), tg.Descent()]
    inherited = set(dir(nn.Module()))
    return {type(each).__name__: sorted(name for name in set(dir(each)) - inherited if name[0] != "_") for each in made}


def commands():
    """For each command: its module, the flags in its help, and each setting's default and choices."""
    found = {}
    for command, (module, _) in cli.COMMANDS.items():
        with redirect_stdout(StringIO()) as shown, suppress(SystemExit):
            cli.main([command, "--help"])
        options = re.findall(r"^  (-.*?)(?:  |$)", shown.getvalue(), re.MULTILINE)
        settings = import_module(module).Settings
        fields = settings.model_fields
        found[command] = {
            "module": module,
            "positional": list(settings.positional),
            "flags": [flag for option in options for flag in re.findall(r"--[\w-]+", option)],
            "lists": [option.split()[0] for option in options if "...]" in option],
            "choices": {option.split()[0]: option.split()[1].split("|") for option in options if "|" in option},
            "defaults": {name: field.default for name, field in fields.items() if not field.is_required()},
            "required": [name for name, field in fields.items() if field.is_required()],
        }
    return found


if __name__ == "__main__":
    record = {"library": library(), "attributes": attributes(), "commands": commands()}
    yaml.safe_dump(record, sys.stdout, default_flow_style=None, sort_keys=False, width=120)
