"""Every code example in the README, the manual, the docstrings and examples/ runs.

The quick suite lowers the default effort of `Emulator`. The slow suite runs them again as a user would.
"""

import doctest
import importlib
import os
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import dynagp

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    m.name for m in pkgutil.walk_packages(dynagp.__path__, "dynagp.") if not m.name.endswith("__main__")
]

pytestmark = pytest.mark.usefixtures("in_scratch_folder")


@pytest.fixture(params=["low-effort", pytest.param("as-written", marks=pytest.mark.slow)])
def default_effort(request, monkeypatch):
    """Sets the default in this process, and gives the lines that do so in a shell."""
    if request.param == "as-written":
        return ""
    monkeypatch.setitem(dynagp.Emulator.__init__.__kwdefaults__, "effort", 0.1)
    return """dynagp() { python -c '
import sys, dynagp.cli
dynagp.Emulator.__init__.__kwdefaults__["effort"] = 0.1
sys.exit(dynagp.cli.main())' "$@"; }
"""


def blocks(page):
    """A page's code, and as `text` what it prints. Set-up and benchmark commands are fenced as `console`."""
    return re.findall(r"^```(python|bash|text)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def wording(text):
    """Without the numbers, which vary with the CPU, and the spacing that follows from them."""
    return " ".join(re.sub(r"\d[\d.]*", "#", text).split())


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_page(page, default_effort, monkeypatch):
    if os.name == "nt" and any(language == "bash" for language, _ in blocks(page)):
        pytest.skip("its examples are for a POSIX shell")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "bash":
            done = subprocess.run(["bash", "-ec", default_effort + code], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
        elif not default_effort:
            assert [line for line in code.splitlines() if wording(line) not in wording(done.stdout)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.usefixtures("default_effort")
def test_docstrings(name):
    assert doctest.testmod(importlib.import_module(name), extraglobs={"dynagp": dynagp, "np": np}).failed == 0


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
@pytest.mark.usefixtures("default_effort")
def test_example_draws_a_picture(script, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    assert list(Path().glob("*.png"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs/gallery").glob("*.py")), ids=lambda script: script.stem
)
@pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning")
def test_study_prints_and_draws(script, monkeypatch, capsys):
    monkeypatch.setitem(dynagp.Emulator.__init__.__kwdefaults__, "effort", 0.1)
    pyplot.close("all")
    runpy.run_path(str(script))
    assert capsys.readouterr().out
    assert pyplot.get_fignums()
    pyplot.close("all")


def public_classes():
    modules = [dynagp, *(importlib.import_module(name) for name in MODULES if "._" not in name)]
    things = (getattr(module, name) for module in modules for name in getattr(module, "__all__", ()))
    return {thing for thing in things if isinstance(thing, type) and not issubclass(thing, Exception)}


@pytest.mark.parametrize("kind", sorted(public_classes(), key=str), ids=lambda kind: kind.__name__)
def test_the_reference_explains_every_field(kind):
    words = set(re.findall(r"\w+", " ".join(base.__doc__ or "" for base in kind.__mro__)))
    fields = {name for name in getattr(kind, "__dataclass_fields__", ()) if not name.startswith("_")}
    assert fields - words == set()
