"""What 0.2.0 and 0.3.0 stored, beyond what `test_storage.py` and `test_stored.py` ask of it."""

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

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning")


@pytest.fixture(params=["version-2", "version-3"])
def folder(request):
    return FIXTURES / request.param


@pytest.mark.parametrize("name", ["SequentialOptimization", "SequentialRisk"])
def test_studies_of_decisions_go_on(name, tmp_path):
    folder = FIXTURES / "version-3"
    saved = getattr(dynagp, name).load(shutil.copy(folder / f"{name}.npz", tmp_path))
    pickled = pickle.loads((folder / "pickles" / f"{name}.pickle").read_bytes())
    for study, simulator, count in ((saved, curves, 11), (pickled, simulate, 10)):
        assert (len(study.X), len(study.pending)) == (count, 1)
        np.testing.assert_allclose(study.Y, simulator(np.asarray(study.X)))
        study.tell(study.pending, simulator(np.asarray(study.pending)))
        assert (len(study.result().X), len(study.ask(1))) == (count + 1, 1)


@pytest.mark.parametrize("name", ["SequentialInversion", "SequentialCalibration"])
def test_checkpoints_go_on(folder, name, tmp_path):
    study = getattr(dynagp, name).load(shutil.copy(folder / f"{name}.npz", tmp_path))
    assert (len(study.X), len(study.pending)) == (11, 1)
    np.testing.assert_allclose(study.Y, curves(study.X))
    assert abs(study.ask(1)[0, 0] - TARGETS[0, 0]) < 0.2


def test_a_pickled_calibration_goes_on(folder):
    study = pickle.loads((folder / "pickles" / "SequentialCalibration.pickle").read_bytes())
    study.tell(study.pending, simulate(study.pending))
    assert (abs(study.ask(1)[0] - [0.4, 14]) < [0.1, 1]).all()


@pytest.mark.skipif(os.name != "posix", reason="runs need a POSIX shell")
def test_a_folder_of_runs_is_read_and_not_run_again(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "copy"))
    runs = dynagp.io.read_runs("runs", "runs")
    assert (runs.Y.tolist(), runs.failed.a.tolist()) == ([[0.5, 7.5], [2.5, 7.5]], [1.5])
    assert main(RUN) == 0
    assert "2 of them from before" in capsys.readouterr().out


def test_labels_and_kinds_are_kept(folder):
    field = dynagp.load(folder / "Emulator-map.dynagp").predict_dist(TARGETS).to_xarray()["mean"]
    assert (field.units, field.lat.units) == ("K", "degrees_north")
    assert dynagp.load(folder / "Emulator-kinds.dynagp").levels_ == {"level": (12, 15, 19)}
