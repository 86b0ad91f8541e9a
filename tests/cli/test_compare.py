"""compare, and the flags for a gauge's limits and for uncertain conditions."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dynagp
from dynagp.cli import main

TIME = np.linspace(0, 1, 30)


@pytest.fixture
def run(capsys, in_scratch_folder):
    X = pd.DataFrame(stats.qmc.LatinHypercube(2, seed=0).random(20), columns=["a", "b"])
    dynagp.SvdGP(explained=1, nugget=1e-10).fit(X, X.to_numpy() @ [TIME, TIME**0], time=TIME).save("m.dynagp")
    values = 0.6 * TIME + 0.3 + np.random.default_rng(0).normal(0, 0.02, 30)
    np.savetxt("seen.txt", np.column_stack([TIME, values]))
    np.savetxt("milli.txt", np.column_stack([TIME, 1000 * np.where(values < 0.5, 0, values)]))

    def run(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr().err
        return capsys.readouterr()[bool(status)]

    return run


def test_the_right_variant_wins(run):
    line = "calibrate m.dynagp seen.txt --noise-sd 0.02 --n-effective 100"
    run(f"{line} --fixed b=0.3 --result right.json")
    Path("wrong.json").write_text(run(f"{line} --fixed b=0.35 --json"))
    assert "right is the most probable" in run("compare wrong.json right.json")
    assert json.loads(run("compare wrong.json right.json --json"))["probabilities"][1] > 0.99
    run(f"{line} --limits 0.4: --result other.json")
    assert "different data" in run("compare right.json other.json", 1)
    assert "dynagp calibrate --result" in run("compare right.json m.dynagp", 1)


def test_limits_are_in_the_files_units_and_a_condition_may_be_rough(run):
    line = "calibrate m.dynagp --experiment milli.txt b=normal:0.31:0.02 --factor 1e-3 --limits 500: --json"
    found = json.loads(run(f"{line} --noise-sd 20 --n-effective 100"))
    assert found["inputs"]["a"]["mean"] == pytest.approx(0.6, abs=0.05)
    assert found["nuisance"]["b"]["mean"] == pytest.approx(0.3, abs=0.03)
    assert "LOW:HIGH" in run("calibrate m.dynagp seen.txt --limits 3", 2)
