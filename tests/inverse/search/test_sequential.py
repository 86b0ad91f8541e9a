"""Searches that run the simulator: sequential inversion and constrained optimisation."""

import json
import pickle

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import dynagp
from dynagp import SequentialInversion, minimize_constrained, sequential_invert
from dynagp.simulators import ripple, spill

GRID = np.linspace(0, 1, 25)
BOX = [(0.5, 3), (1, 6)]
TRUTH = np.array([1.7, 3.2])


def decay(X):
    return np.exp(-X[:, :1] * GRID) * np.cos(X[:, 1:] * GRID)


OBSERVED = decay(TRUTH[None])[0]


class Faulty:
    """A simulator that counts its runs, and goes wrong on the calls listed."""

    def __init__(self, faults, simulator=decay):
        self.faults, self.simulator, self.calls, self.runs = faults, simulator, 0, []

    def __call__(self, X):
        self.calls += 1
        fault = self.faults.get(self.calls, 1.0)
        if isinstance(fault, BaseException):
            raise fault
        self.runs.extend(X)
        return self.simulator(X) * fault


def search(simulator=decay, **more):
    return sequential_invert(simulator, OBSERVED, BOX, **{"n_add": 8, "n_jobs": 1} | more)


@pytest.mark.filterwarnings("ignore:no input fits")
@pytest.mark.parametrize(("criterion", "reach"), [("ji", 1e-4), ("ei", 1e-3), ("sl2", 0.05), ("lr", 0.1)])
def test_equation_19(criterion, reach):
    observed = ripple([[0.5]])[0] + (criterion == "lr") * np.random.default_rng(0).normal(0, 0.05, 101)
    found = sequential_invert(ripple, observed, ripple.bounds, n_add=5, criterion=criterion, n_jobs=1)
    assert found.x == pytest.approx(0.5, abs=reach)
    assert found.names == ("x",)


@pytest.mark.slow
def test_spill_is_matched_to_a_thousandth():
    target = spill([[9, 0.05, 1.2, 30.1, 1.8]])[0]
    found = sequential_invert(spill, target, spill.bounds, x_start=spill.design(30), n_jobs=1)
    assert np.sqrt(np.mean((spill([found.x])[0] - target) ** 2)) < 1e-3 * target.std()


def test_budget_and_reports():
    simulator = Faulty({})
    found = search(simulator)
    np.testing.assert_array_equal(found.X, simulator.runs)
    assert len(found.X) == 12 + 8
    np.testing.assert_allclose(found.run_rmse, np.sqrt(((found.Y - OBSERVED) ** 2).mean(axis=1)))
    assert len(json.loads(json.dumps(found.to_dict()))["run_rmse"]) == 20
    assert "Of 20 runs" in found.summary()
    assert found.plot().lines
    assert found.plot_progress().get_yscale() == "log"


def test_known_runs_are_not_repeated():
    simulator, X = Faulty({}), np.random.default_rng(0).uniform(*np.transpose(BOX), (10, 2))
    assert search(simulator, x_start=X, y_start=decay(X)).x == pytest.approx(TRUTH, abs=1e-3)
    assert len(simulator.runs) == 8


def test_own_times_with_gaps():
    rows = [20, 3, 3, 11, 7, 15]
    observed = np.append(OBSERVED[rows], np.nan)
    found = sequential_invert(decay, observed, BOX, time=np.append(GRID[rows], 0.9), grid=GRID, n_add=8)
    assert found.x == pytest.approx(TRUTH, abs=1e-3)


def test_failed_runs_are_kept_and_the_search_goes_on():
    with pytest.warns(dynagp.DynagpWarning, match=r"4 of 26 runs failed.*rows 1, 4, 13, 14.*no licence"):
        found = search(Faulty({2: np.nan, 5: np.inf, 14: OSError("no licence"), 15: np.nan}), n_add=14)
    assert found.x == pytest.approx(TRUTH, abs=1e-3)
    assert json.dumps(found.to_dict(), allow_nan=False)


def test_a_region_that_always_fails_is_left():
    def fragile(X):
        if (X[:, 1] > 3.6).any():
            raise ArithmeticError
        return decay(X)

    with pytest.warns(dynagp.DynagpWarning, match="runs failed"):
        found = search(fragile, n_add=16, batch_size=4)
    np.testing.assert_array_equal(np.isnan(found.run_rmse), found.X[:, 1] > 3.6)
    assert found.x == pytest.approx(TRUTH, abs=1e-2)


def test_a_simulator_that_never_works():
    with pytest.raises(RuntimeError, match=r"all 12 runs failed.*ZeroDivisionError"):
        search(lambda X: 1 / 0)
    with pytest.raises(ValueError, match=r"shape \(1, 5\)"):
        search(lambda X: decay(X)[:, :5])


@pytest.mark.parametrize("call", [5, 15])
def test_interrupt_loses_nothing_and_resumes_to_the_same_bits(tmp_path, call):
    whole, path, simulator = search(), tmp_path / "search.npz", Faulty({call: KeyboardInterrupt()})
    with pytest.raises(KeyboardInterrupt) as caught:
        search(simulator, checkpoint=path)
    assert len(caught.value.search.X) == len(SequentialInversion.load(path).X) == call - 1
    np.testing.assert_array_equal(search(simulator, checkpoint=path).X, whole.X)
    assert len(simulator.runs) == 20


def test_ask_and_tell_out_of_order_across_restarts(tmp_path):
    path = tmp_path / "state"
    SequentialInversion(OBSERVED, BOX, checkpoint=path)
    for _ in range(7):
        X = np.vstack([SequentialInversion.load(path).ask(2) for _ in range(2)])
        assert pdist(X).min() > 1e-7
        for x in X[::-1].round(7):
            SequentialInversion.load(path).tell(x, decay(x[None])[0])
    resumed = pickle.loads(pickle.dumps(SequentialInversion.load(path)))
    assert (len(resumed.X), len(resumed.pending)) == (28, 0)
    assert resumed.result().x == pytest.approx(TRUTH, abs=1e-3)


def test_files_are_never_overwritten_by_another_search(tmp_path):
    path, other = tmp_path / "state", tmp_path / "other"
    SequentialInversion(OBSERVED + 1, BOX, checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(FileExistsError, match="load"):
        SequentialInversion(OBSERVED, BOX, checkpoint=path)
    with pytest.raises(ValueError, match="another observation"):
        search(checkpoint=path)
    assert path.read_bytes() == saved
    for content in (b"", b"text", saved[:-40]):
        other.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            SequentialInversion.load(other)


def test_failure_needs_no_shape_and_one_curve_may_be_a_row():
    state = SequentialInversion(OBSERVED[None], BOX)
    X = state.ask(4)
    state.tell(X[:3], decay(X[:3]))
    state.tell(X[3], np.nan)
    assert np.isnan(state.Y).any(axis=(1, 2)).tolist() == [False, False, False, True]


def test_a_bad_tell_changes_nothing():
    state = SequentialInversion(OBSERVED, BOX)
    X = state.ask(3)
    with pytest.raises(ValueError, match=r"\(25, 3\)"):
        state.tell(X, decay(X).T)
    assert (len(state.X), len(state.pending)) == (0, 3)
    with pytest.raises(ValueError, match="two different runs"):
        state.result()


def toy(X):
    a, b = X.T
    return np.column_stack([1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b)), a**2 + b**2 - 1.5])


def total(X):
    return X.sum(axis=1)


def toy_search(simulator=toy, **more):
    return minimize_constrained(simulator, [(0, 1)] * 2, **{"objective": total, "n_jobs": 1} | more)


def test_constrained_minimum_of_a_known_objective():
    found = toy_search()
    assert 0.5997 < found.value < 0.606
    assert found.feasible
    assert (toy(found.x[None]) <= 0).all()
    assert len(found.X) == 100
    assert json.loads(json.dumps(found.to_dict()))["value"] == found.value
    assert "constraint 1" in found.summary()
    assert found.plot().lines


def test_constrained_minimum_of_a_modelled_objective_in_any_units():
    def simulator(X):
        return np.column_stack([1e6 * total(X), 1e-6 * toy(X)])

    assert 0.5997e6 < toy_search(simulator, objective=None).value < 0.606e6


@pytest.mark.slow
def test_constrained_minimum_from_most_seeds():
    assert sum(toy_search(random_state=seed).value < 0.606 for seed in range(10)) >= 8


def test_constrained_search_survives_failures_and_interrupts():
    simulator = Faulty({1: OSError(), 3: np.nan, 12: OSError(), 15: KeyboardInterrupt()}, toy)
    with pytest.raises(KeyboardInterrupt) as caught:
        toy_search(simulator)
    kept = caught.value.result
    with pytest.warns(dynagp.DynagpWarning, match="3 of 20 runs failed"):
        resumed = toy_search(simulator, x_start=kept.X, y_start=kept.constraints, n_evaluations=20)
    np.testing.assert_array_equal(resumed.X[:14], kept.X)
    assert simulator.calls == 21


def test_nothing_feasible():
    with pytest.warns(dynagp.DynagpWarning, match="no run met"):
        found = toy_search(lambda X: 3 - total(X), n_evaluations=20)
    assert not found.feasible
    assert total(found.x[None]) > 1.9
