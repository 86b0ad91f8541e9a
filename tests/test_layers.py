"""What `lint-imports` cannot see of the package's layers."""

import ast
import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import dynagp
from dynagp._moved import MOVED

ROOT = Path(dynagp.__file__).parent
PARTS = {module.name for module in pkgutil.iter_modules(dynagp.__path__)}


def test_only_the_command_line_uses_the_names_at_the_root():
    for path in ROOT.rglob("*.py"):
        if path.parent.name == "cli":
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert "dynagp" not in [alias.name for alias in node.names], path
            elif isinstance(node, ast.ImportFrom) and node.module == "dynagp":
                assert {alias.name for alias in node.names} <= PARTS, path


def test_at_most_four_private_modules_stand_at_the_root():
    assert len([name for name in PARTS if name.startswith("_") and name != "__main__"]) <= 4


def test_import_is_light():
    heavy = {"scipy", "pandas", "matplotlib", "dask", "xarray", "tqdm", "dynagp.inverse"}
    code = f"import sys, dynagp; sys.exit(', '.join({heavy} & sys.modules.keys()) or None)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_name_is_the_module_that_moved(old, new):
    module = importlib.import_module(old)
    assert module is importlib.import_module(new)
    assert module.__spec__.name == new
