"""optimize and risk, on a model file and on an outside program."""

import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dynagp
from dynagp.cli import main

T = np.linspace(0, 1, 5)
PROGRAM = (
    f'"{sys.executable}" -I -S -c "'
    "print('time,volts,amps'); [print(t / 4, {{a}} * t / 4 + {{b}}, {{b}} * t / 4, sep=',') for t in "
    "range(5)]"
    '" > out.csv'
)


@pytest.fixture
def run(capsys, in_scratch_folder):
    X = pd.DataFrame(stats.qmc.LatinHypercube(2, seed=0).random(30), columns=["a", "b"])
    a, b = X[["a"]].to_numpy(), X[["b"]].to_numpy()
    coordinates = {"time": T, "output": ["volts", "amps"]}
    Y = xr.DataArray(np.stack([a * T + b, b * T], axis=-1), coordinates, ("run", "time", "output"))
    dynagp.SvdGP(explained=1, nugget=1e-10).fit(X, Y).save("m.dynagp")

    def run(line, *more, status=0):
        assert main([*shlex.split(line), *more]) == status, capsys.readouterr().err
        return capsys.readouterr()[bool(status)]

    return run


def test_optimize_a_model(run):
    line = "optimize m.dynagp --maximize integral:amps --subject-to 'max:volts < 1' --fixed a=0.4"
    found = json.loads(run(f"{line} --json --report r.html -o best.csv"))
    assert found["value"] == pytest.approx(0.3, abs=0.005)
    assert (found["is_run"], found["chance"] >= 0.95) == (False, True)
    assert pd.read_csv("best.csv")["b"][0] == pytest.approx(0.6, abs=0.01)
    assert "The best design&#x27;s outputs" in Path("r.html").read_text()
    assert "Pareto front" in run("optimize m.dynagp --maximize b --minimize max:volts --report r.html")
    assert "The front" in Path("r.html").read_text()


def test_risk_of_a_model(run):
    line = "risk m.dynagp --fails 'max:volts > 1.3' --input a=normal:0.5:0.06 --input b=normal:0.4:0.08"
    found = json.loads(run(f"{line} --json --report r.html -o failing.csv"))
    assert found["chance"] == pytest.approx(stats.norm.sf(4), rel=0.1)
    assert (pd.read_csv("failing.csv").eval("a + b") > 1.29).all()
    assert "The likeliest way to fail" in Path("r.html").read_text()
    assert "that a run ever exceeds 1 is 0.5" in run(
        "propagate m.dynagp --above 1 --bounds a=0:1.001 --bounds b=0:1.001"
    )


def test_optimize_a_program_from_earlier_runs_and_go_on(run):
    run("design a=0.2:1 b=0:1 -n 6 -o design.csv")
    run("run design.csv -o earlier --command", PROGRAM)
    line = (
        "optimize --bounds a=0.2:1 --bounds b=0:1 --read out.csv --start earlier --maximize max:amps --json"
    )
    line += " --subject-to 'max:volts < 1' --report r.html"
    run(line, "-n", "8", "--command", PROGRAM)
    found = json.loads(run(line, "-n", "10", "--command", PROGRAM))
    assert (found["is_run"], len(found["X"]), len(list(Path("runs").glob("run-*")))) == (True, 10, 4)
    assert found["value"] == pytest.approx(0.8, abs=0.01)
    assert "The best value by run" in Path("r.html").read_text()


def test_risk_of_a_program(run):
    line = "risk --input a=normal:0.5:0.1 --fixed b=0.2 --read out.csv --fails 'max:volts > 1'"
    line += " -n 8 --batch-size 4"
    found = json.loads(run(f"{line} --json --report r.html --command", PROGRAM))
    assert found["chance"] == pytest.approx(stats.norm.sf(3), rel=0.1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("optimize m.dynagp", "say what is best"),
        ("optimize --minimize max", "either a model file or"),
        ("optimize m.dynagp --minimize max -n 9", "--n-runs is for a program"),
        ("optimize m.dynagp --minimize volts", "as in 'max:volts'"),
        ("optimize --minimize max --command true", "--read out.csv"),
        ("optimize --minimize max --command true --read o", "--bounds depth=1:5"),
        (
            "optimize --minimize max --command 'false {{a}}' --read o --bounds a=0:1",
            "error: all 5 runs failed",
        ),
        ("risk m.dynagp --fails max", "such as 'max > 80'"),
    ],
)
def test_mistakes(run, line, message):
    assert message in run(line, status=1)
