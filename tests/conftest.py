import os
import signal
import sys
from functools import partialmethod
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"
# Tests run side by side, so NumPy's own threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell's background job inherits an ignored SIGINT, and the Ctrl-C tests would then run to their end.
signal.signal(signal.SIGINT, signal.default_int_handler)
if os.name == "nt":
    # The tests' own files are the same bytes on every system. The package calls neither without an encoding.
    Path.write_text = partialmethod(Path.write_text, encoding="utf-8", newline="")
    Path.read_text = partialmethod(Path.read_text, encoding="utf-8")


@pytest.fixture(autouse=True, scope="session")
def _compile_imports_once(tmp_path_factory):
    """Without bytecode, each process that a test starts would spend seconds compiling SciPy again."""
    if sys.dont_write_bytecode:
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = str(tmp_path_factory.mktemp("bytecode"))


@pytest.fixture
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
