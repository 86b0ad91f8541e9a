"""Everything public has a docstring, from which the reference is made."""

import importlib
import inspect
import pkgutil

import pytest

import dynagp

MODULES = [
    "dynagp",
    *(m.name for m in pkgutil.walk_packages(dynagp.__path__, "dynagp.") if "._" not in m.name),
]


@pytest.mark.parametrize("name", MODULES)
def test_every_exported_name_is_documented(name):
    module = importlib.import_module(name)
    names = {*getattr(module, "__all__", ()), *getattr(module, "_LAZY", ())}
    things = {member: getattr(module, member) for member in names}
    assert [member for member, thing in things.items() if callable(thing) and not inspect.getdoc(thing)] == []
