"""Describe the public surface of the dynagp that is installed.

Under a release, ``python tests/promises/surface.py`` records it. A record is never written twice.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
from pathlib import Path
from unittest import mock

import dynagp

FOLDER = Path(__file__).parent
RELEASES = ["0.1.0", "0.2.0", "0.3.0"]
SPECIAL = {"__array__", "__call__", "__contains__", "__getitem__", "__iter__", "__len__", "_repr_html_"}
# Their constructors ask for private types, so no program can call them.
MADE_BY_DYNAGP = {"Calibration", "Chains", "HistoryMatch", "Inversion", "ModularCalibration"}
MADE_BY_DYNAGP |= {"Propagation", "SequentialCalibrationResult", "SequentialResult", "Validation"}
MADE_BY_DYNAGP |= {"Comparison", "Derived", "DynamicReport", "MeshReport", "Optimum", "Risk"}


def parameters(function):
    """Each public parameter as it is declared, with the markers ``/`` and ``*`` between the kinds."""
    given = [
        each for each in inspect.signature(function).parameters.values() if not each.name.startswith("_")
    ]
    kinds = [parameter.kind for parameter in given]
    words = [str(parameter.replace(annotation=parameter.empty)) for parameter in given]
    if inspect.Parameter.KEYWORD_ONLY in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        words.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    if count := kinds.count(inspect.Parameter.POSITIONAL_ONLY):
        words.insert(count, "/")
    return words


def assigned(kind):
    """The attributes that the methods of a class give to its instances."""
    targets = re.findall(r"(?m)^\s+\(?(self\.[\w., *()]+?)(?::.+?)? = ", inspect.getsource(kind))
    return set(re.findall(r"self\.(\w+)", " ".join(targets)))


def describe_class(path, kind, public):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("dynagp")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base), *assigned(base))}
    names = sorted(name for name in names if not name.startswith("_") or name in SPECIAL)
    methods = [name for name in names if callable(getattr(kind, name, None))]
    entry = {
        "bases": [
            base.__name__ for base in kind.__mro__[1:-1] if base in public or base.__module__ == "builtins"
        ],
        "attributes": [name for name in names if name not in methods],
        "hashable": kind.__hash__ is not None,
    }
    if dataclasses.is_dataclass(kind):
        entry["fields"] = [field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")]
        entry["frozen"] = kind.__dataclass_params__.frozen
    if issubclass(kind, tuple):
        entry["items"] = list(kind._fields)
    if not issubclass(kind, Exception) and kind.__name__ not in MADE_BY_DYNAGP:
        entry["parameters"] = parameters(kind)
    return {path: entry} | {
        f"{path}.{name}": {"parameters": parameters(getattr(kind, name))} for name in methods
    }


def describe_python():
    found = (module.name for module in pkgutil.walk_packages(dynagp.__path__, "dynagp."))
    modules = [importlib.import_module(name) for name in ["dynagp", *found] if "._" not in name]
    surface, values = {}, {}
    for module in modules:
        names = sorted(getattr(module, "__all__", ()))
        # `dynagp.plot` and the like need no import of their own.
        lazy = [name for name in dir(module) if f"{module.__name__}.{name}" in {m.__name__ for m in modules}]
        surface[module.__name__] = {"exports": names}
        if module is dynagp:
            surface["dynagp"]["attributes"] = lazy
        values |= {f"{module.__name__}.{name}": getattr(module, name) for name in names}
    public = [value for value in values.values() if inspect.isclass(value)]
    for path, value in values.items():
        if inspect.isclass(value):
            surface |= describe_class(path, value, public)
        elif inspect.isroutine(value):
            surface[path] = {"parameters": parameters(value)}
        elif not inspect.ismodule(value):
            surface[path] = {"type": type(value).__name__}
    return surface


def describe_commands():
    from dynagp.cli import main

    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        main([])
    parsers, surface = [parse.call_args.args[0]], {}
    for parser in parsers:
        places = iter(range(1, 100))
        required = []
        for action in parser._actions:
            if isinstance(action.choices, dict):
                parsers.extend(action.choices.values())
                continue
            entry = {"nargs": action.nargs, "repeats": isinstance(action, argparse._AppendAction)}
            if action.default not in (None, argparse.SUPPRESS):
                entry["default"] = repr(action.default)
            if action.choices is not None:
                entry["choices"] = list(action.choices)
            names = action.option_strings or [f"#{next(places)}"]
            surface |= {f"{parser.prog} {name}": entry for name in names}
            if action.required and action.nargs != "*":
                required.append(names[0])
        surface[f"{parser.prog} ..."] = {"required": required}
    return surface


def describe():
    return describe_python() | describe_commands()


def recorded(version):
    return json.loads((FOLDER / f"surface-{version}.json").read_text(encoding="utf-8"))


if __name__ == "__main__":
    lines = [f"{json.dumps(path)}: {json.dumps(entry)}" for path, entry in sorted(describe().items())]
    with (FOLDER / f"surface-{dynagp.__version__}.json").open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
