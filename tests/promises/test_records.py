"""A new pickle names no private module, so that modules are free to move."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dynagp
from dynagp import pickles
from promises import surface
from promises.answers import TARGETS, runs, simulate

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::dynagp.DynagpWarning")


def modules_in(thing, protocol=pickle.DEFAULT_PROTOCOL):
    """Those that its pickle names: of dynagp, and of the libraries whose pickles do not last."""
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    assert type(Watching(io.BytesIO(pickle.dumps(thing, protocol))).load()) is type(thing)
    return {module for module in named if module.startswith(("dynagp", "pandas", "scipy", "xarray"))}


@pytest.mark.parametrize(
    "file",
    sorted(FIXTURES.glob("version-*/pickles/*.pickle")),
    ids=lambda file: f"{file.parts[-3]}-{file.stem}",
)
def test_what_a_release_stored_is_stored_again_as_records(file):
    thing = pickle.loads(file.read_bytes())
    # A result keeps some of what it has worked out.
    if hasattr(thing, "to_dict"):
        thing.to_dict()
    assert modules_in(thing) <= {"dynagp.pickles"}


def test_every_kind_of_result_made_today():
    inputs = dynagp.Inputs(
        {"rate": dynagp.Real(0.1, 1, log=True), "level": dynagp.Category([12, 15, 19], chances=[1, 2, 1])}
    )
    X, observed = inputs.design(18), simulate([[0.4, 15]])[0]
    model = dynagp.Emulator(inputs=inputs, effort=0.1, n_jobs=1).fit(X, simulate(X), time=[0, 0.5, 1, 2])
    peak, (x, y) = dynagp.derive(model, "max"), runs(12)
    shots, short = (
        [dynagp.Experiment(observed, fixed={"level": 15})] * 2,
        {"n_effective": 20, "max_steps": 12},
    )
    search = dynagp.SequentialInversion(shots, inputs, n_jobs=1)
    study = dynagp.SequentialCalibration(observed, [(0, 1), (10, 20)], noise_sd=0.2, n_jobs=1)
    things = [
        *(inputs, model, peak, model.predict_dist(TARGETS), peak.predict_dist(TARGETS), search, study),
        search.run(simulate, 6),
        study.run(simulate, 10),
        dynagp.invert(peak, observed.max(), n_starts=2),
        dynagp.invert(model, shots, n_starts=2),
        calibrated := dynagp.calibrate(model, shots, discrepancy=True, **short),
        dynagp.compare([calibrated, calibrated]),
        dynagp.history_match(model, shots, noise_sd=0.2, n_samples=50),
        dynagp.minimize_constrained(lambda X: simulate(X)[:, :2] - 15, inputs, n_evaluations=4),
        dynagp.calibrate_modular(dynagp.GP().fit(x, y[:, 2]), x[:, 0], y[:, 2], max_evaluations=3),
        dynagp.sensitivity(peak, n_samples=256),
        dynagp.propagate(model, n_samples=256),
        dynagp.cross_validate(dynagp.SvdGP(), x, y, n_splits=2, n_jobs=1),
        dynagp.optimize(model, "max", subject_to="min > 0"),
        dynagp.risk(model, "max > 15"),
        dynagp.SequentialOptimization("max", inputs, subject_to="min > 0"),
        dynagp.SequentialRisk("max > 15", inputs),
        driven := dynagp.DynamicEmulator().fit(x, y + x[:, :1], y),
        meshed := dynagp.MeshEmulator(effort=0.01).fit(
            x, y, mesh := dynagp.Mesh(x[:4], [[0, 1, 2], [1, 2, 3]])
        ),
        *(driven.given(y[0]), driven.report_, meshed.given(mesh).predict_dist(x), meshed.report_),
    ]
    for thing in things:
        getattr(thing, "to_dict", dict)()
        for protocol in (2, pickle.HIGHEST_PROTOCOL):
            assert modules_in(thing, protocol) == {"dynagp.pickles"}, type(thing)
    described = surface.describe_python()
    results = {path.rpartition(".")[2] for path in described if f"{path}.to_dict" in described}
    assert results <= {type(thing).__name__ for thing in things}


@pytest.mark.slow
def test_a_new_process_finds_the_kinds_that_load_on_demand(tmp_path):
    (tmp_path / "study").write_bytes(pickle.dumps(dynagp.SequentialInversion(np.zeros(3), [(0, 1)])))
    code = f"import pickle; pickle.load(open({str(tmp_path / 'study')!r}, 'rb')).ask()"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(("name", "version"), [("Calibration", 2), ("Oracle", 1)])
def test_a_record_of_a_later_release_says_so(name, version):
    with pytest.raises(ValueError, match="newer dynagp; upgrade"):
        pickles.record(name, version)


def test_two_kinds_cannot_share_a_name():
    with pytest.raises(TypeError, match="choose another name"):
        pickles.stored(type("Emulator", (), {"__module__": __name__}))
