"""The API reference names everything that is public."""

import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import dynagp

PAGE = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
# The name that a piece of code starts with, so that an argument cannot stand in for a function.
DOCUMENTED = {part for name in re.findall(r"`([\w.]+)[^`]*`", PAGE) for part in name.split(".")}
MODULES = [
    "dynagp",
    *(m.name for m in pkgutil.walk_packages(dynagp.__path__, "dynagp.") if "._" not in m.name),
]


@pytest.mark.parametrize("name", MODULES)
def test_every_exported_name_is_in_the_reference(name):
    assert set(getattr(importlib.import_module(name), "__all__", ())) - DOCUMENTED == set()


def test_names_that_load_on_first_use_are_in_the_reference():
    assert dynagp._LAZY.keys() - DOCUMENTED == set()
