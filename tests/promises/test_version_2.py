"""What 0.2.0 stored, beyond what `test_storage.py` and `test_stored.py` ask of its files and pickles."""

import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import dynagp
from dynagp.cli import main
from fixtures.make import RUN, TARGETS, curves
from promises.answers import simulate

FOLDER = Path(__file__).parents[1] / "fixtures" / "version-2"
pytestmark = pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning")


@pytest.mark.parametrize("name", ["SequentialInversion", "SequentialCalibration"])
def test_checkpoints_go_on(name, tmp_path):
    study = getattr(dynagp, name).load(shutil.copy(FOLDER / f"{name}.npz", tmp_path))
    assert (len(study.X), len(study.pending)) == (11, 1)
    np.testing.assert_allclose(study.Y, curves(study.X))
    assert abs(study.ask(1)[0, 0] - TARGETS[0, 0]) < 0.2


def test_a_pickled_calibration_goes_on():
    study = pickle.loads((FOLDER / "pickles" / "SequentialCalibration.pickle").read_bytes())
    study.tell(study.pending, simulate(study.pending))
    assert (abs(study.ask(1)[0] - [0.4, 14]) < [0.1, 1]).all()


@pytest.mark.skipif(os.name != "posix", reason="runs need a POSIX shell")
def test_a_folder_of_runs_is_read_and_not_run_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FOLDER, tmp_path / "copy"))
    runs = dynagp.io.read_runs("runs", "runs")
    assert (runs.Y.tolist(), runs.failed.a.tolist()) == ([[0.5, 7.5], [2.5, 7.5]], [1.5])
    assert main(RUN) == 0
    assert "2 of them from before" in capsys.readouterr().out


def test_labels_and_kinds_are_kept():
    field = dynagp.load(FOLDER / "Emulator-map.dynagp").predict_dist(TARGETS).to_xarray()["mean"]
    assert (field.units, field.lat.units) == ("K", "degrees_north")
    assert dynagp.load(FOLDER / "Emulator-kinds.dynagp").levels_ == {"level": (12, 15, 19)}
