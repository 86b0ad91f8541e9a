"""Runs of a program in Python, which the shell of any system can start."""

import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from dynagp._data import _records
from dynagp.cli import main
from dynagp.io import read_runs
from dynagp.running import _cmd

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
PYTHON = f'"{sys.executable}" -I -S'
RUN = ["run", "design.csv", "--template", "case", "--command", f"{PYTHON} model.py", "-o", "runs", "-j", "2"]
# Until there is a file called go, runs after the fourth hang, with a child whose parent has gone.
MODEL = """
import math, os, subprocess, sys, time
if len(os.listdir("../../paid")) >= 4 and not os.path.exists("../../go"):
    open("out.txt", "w").write("half")
    child = "import os, time; open(f'../../hung/{os.getpid()}', 'w'); time.sleep(99)"
    between = f"import subprocess, sys; subprocess.Popen([sys.executable, '-c', {child!r}])"
    subprocess.run([sys.executable, "-c", between])
    time.sleep(99)
with open("out.txt", "w") as file:
    for t in range(12):
        print(t, {{depth}} * math.exp(-{{rate}} * t), file=file)
open("../../paid/{{run}}", "x").close()
"""


@pytest.fixture(autouse=True)
def study(in_scratch_folder):
    for name in ("case", "paid", "hung"):
        Path(name).mkdir()
    Path("case/model.py").write_text(MODEL)
    assert main(shlex.split("design rate=0.1:1 depth=1:5 -n 14 -o design.csv")) == 0


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def hung():
    return [int(path.name) for path in Path("hung").iterdir()]


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


# Ctrl-C, as the console of any system delivers it to Python.
INTERRUPTED = """
import os, signal, sys, threading, time, dynagp.cli
def press():
    while len(os.listdir("hung")) < 2:
        time.sleep(0.05)
    signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=press, daemon=True).start()
sys.exit(dynagp.cli.main())
"""


@pytest.mark.parametrize("how", ["Ctrl-C", "killed"])
def test_from_design_to_calibration_with_an_interruption(how, capsys):
    start = ["-c", INTERRUPTED] if how == "Ctrl-C" else ["-m", "dynagp"]
    with subprocess.Popen([sys.executable, *start, *RUN]) as command:
        until(lambda: len(hung()) == 2)
        if how == "killed":
            command.kill()
    assert how == "killed" or command.returncode == 130
    until(lambda: not any(map(is_alive, hung())))
    Path("go").touch()
    # A run that was paid for twice would fail.
    assert main(RUN) == 0
    assert "14 of 14 runs are done" in capsys.readouterr().out
    assert main(shlex.split("fit runs -o model.dynagp --set effort=0.1")) == 0
    np.savetxt("measured.txt", np.column_stack([np.arange(12), 3 * np.exp(-0.4 * np.arange(12))]))
    capsys.readouterr()
    assert (
        main(shlex.split("calibrate model.dynagp measured.txt --noise-sd 0.02 --n-effective 100 --json")) == 0
    )
    found = json.loads(capsys.readouterr().out)["inputs"]
    assert (found["rate"]["mean"], found["depth"]["mean"]) == pytest.approx((0.4, 3), rel=0.05)


def test_a_time_limit_ends_the_whole_run(capsys):
    for name in "abcd":
        Path("paid", name).touch()
    assert main([*RUN, "--rows", "1", "--timeout", "6"]) == 1
    assert "time limit" in capsys.readouterr().err
    assert (len(hung()), is_alive(hung()[0])) == (1, False)


def test_a_run_ends_even_if_its_supervisor_is_killed():
    for name in "abcd":
        Path("paid", name).touch()
    with subprocess.Popen([sys.executable, "-m", "dynagp", *RUN, "--rows", "1"]) as command:
        until(hung)
        for each in psutil.Process(command.pid).children(recursive=True):
            if any("_supervisor" in word for word in each.cmdline()):
                each.kill()
    until(lambda: not is_alive(hung()[0]))


def test_two_commands_share_the_runs_out():
    Path("go").touch()
    line = [sys.executable, "-m", "dynagp", *RUN]
    with subprocess.Popen(line) as one, subprocess.Popen(line) as other:
        assert (one.wait(), other.wait()) == (0, 0)
    assert [record.status for record in _records.load_all(Path("runs"))] == ["done"] * 14


@pytest.mark.parametrize("quote", ["", '"'])
def test_text_reaches_a_program_unchanged(quote):
    texts = ["two  words", "a;b,c=(d)", "$HOME 'q' *", "Δ ü"]
    pd.DataFrame({"run": range(4), "soil": texts}).to_csv("design.csv", index=False)
    Path("case/model.py").write_text("import sys; open('out.txt', 'w').write(ascii(sys.argv[1:]))")
    assert main([*RUN, "--command", f"{PYTHON} model.py {quote}{{{{soil}}}}{quote}"]) == 0
    assert [Path(f"runs/{k}/out.txt").read_text() for k in range(4)] == [ascii([text]) for text in texts]


def test_read_only_and_linked_files_and_a_failure(capsys):
    for name in ("mesh.dat", "table.dat"):
        Path("case", name).write_text("big")
        Path("case", name).chmod(0o444)
    Path("case/model.py").write_text("import sys; print('no licence', {{rate}}, {{depth}}); sys.exit(200)")
    for again in ([], ["--retry"]):
        assert main([*RUN, "--rows", "1", "--link", "mesh.dat", *again]) == 1
        assert "status 200, after printing 'no licence" in capsys.readouterr().err
    assert next(Path("runs").glob("*/mesh.dat")).read_text() == Path("case/mesh.dat").read_text() == "big"


def test_an_array_that_was_read_can_be_written_again():
    np.save("y.npy", np.arange(28.0).reshape(14, 2) ** 0.5)
    runs = read_runs("design.csv", "y.npy")
    np.save("new.npy", np.zeros(3))
    Path("new.npy").replace("y.npy")
    assert runs.Y[-1, -1] == 27**0.5


@pytest.mark.parametrize(
    ("line", "text", "written"),
    [
        ("model.exe {{v}}", "a b", '"a b"'),
        ('model.exe "x {{v}}"', "a b", "a b"),
        ("cd x && echo {{v}} > out.txt", "a b", "a b"),
        ("powershell -NoProfile -File model.ps1 {{v}}", "$(calc); x", '"$(calc); x"'),
        *(
            ("model.bat {{v}}", text, None)
            for text in ("a & b", "%PATH%", 'a"b', "!x!", "a^", "a|b", "c:\\", "a\nb")
        ),
        ("powershell -Command ./model.ps1 {{v}}", "$(calc)", None),
        ("pwsh ./model.ps1 {{v}}", "a;b", None),
        ("cmd /c model {{v}}", "a b", None),
        ("python -c print({{v}})", "a b", None),
        ("echo {{v}} | cmd", "a b", None),
        ("if exist x (echo {{v}})", "a) b", None),
    ],
)
def test_what_cmd_would_change_or_run_is_refused(line, text, written):
    assert _cmd.written(line, line.index("{{"), text) == written


@pytest.mark.skipif(os.name != "nt", reason="these are limits of Windows")
def test_on_windows(capsys):
    Path("case/model.py").unlink()
    Path("case/model.bat").write_text("@echo %~1 7 > out.txt\r\n")
    Path("design.csv").write_text("run,a\nx,0.5\n")
    assert main([*RUN[:4], "--command", "model.bat {{a}}", "-o", "batch"]) == 0
    assert read_runs("design.csv", "batch").Y.tolist() == [[0.5, 7]]
    Path("design.csv").write_text("run,a\ncon,0.5\n")
    assert main(RUN) == 1
    assert "Windows allows no folder" in capsys.readouterr().err
    assert main([*RUN, "--command", "echo 1\necho 2"]) == 1
    assert "only one line" in capsys.readouterr().err
