"""`optimize`, against optima that are known in closed form."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dynagp
from dynagp import Category, DynagpWarning, Inputs, Real, SequentialOptimization, Whole, optimize
from dynagp.decisions._beliefs import log_overshoot
from dynagp.decisions._fronts import Rays, undominated

TIME = np.linspace(0, 1, 21)
SQUARE = [(0, 1)] * 2


def misfit(X):
    """A line less a parabola. Its largest size is least, at 1/8, for the line t − 1/8 (Chebyshev)."""
    X = np.asarray(X, float)
    return 2 * X[:, :1] * TIME - X[:, 1:2] - TIME**2


def largest(Y):
    return abs(Y).max(axis=1)


class Uncertain:
    """The outputs are the inputs, each with an independent error."""

    bounds_ = np.array(SQUARE, float)

    def predict_dist(self, X):
        return dynagp.Prediction(X.copy(), np.full(X.shape, 0.05**2))


@pytest.mark.parametrize("batch_size", [1, 3])
def test_a_kink_is_found_through_the_curve(batch_size):
    best = optimize(misfit, largest, bounds=SQUARE, n_runs=12, batch_size=batch_size, n_jobs=1)
    assert_allclose([*best.x, best.value], [0.5, 0.125, 0.125], atol=2e-3)
    assert (best.is_run, best.feasible, best.chance, best.X.shape) == (True, True, 1, (12, 2))
    assert_array_equal(best.Y, misfit(best.X))
    assert best.value == largest(best.Y).min() == best.interval()[0]


def test_a_design_on_a_bound_is_pointed_out():
    def cost(X):
        return (np.log(X["size"]) - X["count"] + (X.shape_ - 0.4) ** 2 + (X.lid == "open")).to_numpy()

    inputs = Inputs(
        {
            "size": Real(1, 1e4, log=True),
            "count": Whole(1, 3),
            "shape_": (0, 1),
            "lid": Category(["open", "shut"]),
        }
    )
    best = optimize(cost, bounds=inputs, n_runs=18, n_jobs=1)
    verdict = best.verdict
    assert verdict.reasons[-1] in best.summary()
    assert "on a bound of size (lower), count (upper);" in verdict.reasons[-1]
    assert verdict.grade == "good"
    assert "bound" not in optimize(misfit, largest, bounds=SQUARE, n_runs=8, n_jobs=1).summary()


def test_a_limit_in_words_a_maximum_and_an_aim_that_is_an_input():
    bounds = {"slope": (0, 1), "drop": (0, 1)}
    best = optimize(
        misfit, "slope", maximize=True, subject_to=["max < 0", "min > -0.36"], bounds=bounds, n_runs=16
    )
    # The top is slope² − drop, and the ends are −drop and 2·slope − drop − 1.
    assert_allclose(best.x, [0.6, 0.36], atol=5e-3)
    assert best.limited[0] <= 0 < best.limited[1] + 0.36
    assert "at least -0.36" in best.summary()


def test_a_function_of_two_arguments_gets_the_inputs():
    def cost(Y, X):
        return largest(Y) + 10 * (X["drop"] - 0.3) ** 2

    best = optimize(misfit, cost, bounds=Inputs({"slope": 0.5, "drop": (0, 1)}), n_runs=9)
    assert_allclose(best.x, [0.5, 0.25], atol=1e-3)


def test_a_corner_is_paid_for_once():
    best = optimize(lambda X: X.sum(axis=1), bounds=SQUARE, n_runs=16)
    assert best.value == 0
    assert len(np.unique(best.X.round(6), axis=0)) == 16


def test_a_small_set_of_designs_is_tried_once_and_then_the_search_ends():
    inputs = Inputs({"layers": Whole(1, 4), "scheme": Category(["a", "b"])})
    best = optimize(lambda X: abs(X["layers"] - 3) + (X["scheme"] == "a"), bounds=inputs, n_runs=20)
    assert (list(best.x), len(best.X), len(best.X.drop_duplicates())) == ([3, "b"], 8, 8)
    paper = dynagp.minimize_constrained(lambda X: -X["layers"], inputs, objective=lambda X: X["layers"])
    assert len(paper.X) == len(paper.X.drop_duplicates()) == 8


def test_every_kind_of_input():
    variables = {
        "a": (0, 1),
        "b": (0, 1),
        "rate": Real(0.01, 10, log=True),
        "turn": Real(0, 360, periodic=True),
    }
    inputs = Inputs(variables | {"n": Whole(1, 4), "scheme": ["up", "down"]}, ["a + b <= 1"])

    def simulator(X):
        assert (X.a + X.b <= 1).all()
        parts = (
            X.a - 0.7,
            X.b - 0.7,
            np.log10(X.rate) / 2,
            np.sin(np.radians(X.turn)),
            1 - np.cos(np.radians(X.turn)),
        )
        return np.column_stack([*parts, (X.n - 3) / 2, X.scheme == "up"])

    best = optimize(simulator, lambda Y: (Y**2).sum(axis=1), bounds=inputs, n_runs=30, batch_size=2)
    assert list(best.x[4:]) == [3, "down"]
    assert best.value == pytest.approx(0.08, abs=0.004)
    assert json.dumps(best.to_dict())


def test_it_learns_where_runs_fail():
    def simulator(X):
        return np.where(X[:, 0] < 0.3, np.nan, (X[:, 0] - 0.2) ** 2 + (X[:, 1] - 0.5) ** 2)

    with pytest.warns(DynagpWarning, match="runs failed"):
        best = optimize(simulator, bounds=SQUARE, n_runs=22)
    assert best.value < 0.02
    assert np.isnan(best.Y).sum() < 11


def test_nothing_feasible_gives_the_nearest():
    with pytest.warns(DynagpWarning, match="no run keeps to every limit"):
        best = optimize(misfit, "mean", subject_to=lambda Y: largest(Y) - 0.1, bounds=SQUARE, n_runs=11)
    assert (best.feasible, best.chance, best.verdict.grade) == (False, 0, "unusable")
    assert_allclose(best.x, [0.5, 0.125], atol=0.03)
    with pytest.warns(DynagpWarning, match="no design keeps to every limit with a chance of 95%"):
        assert not optimize(Uncertain(), "mean", subject_to="max < 0.05").feasible


def test_own_runs_are_not_made_again_and_those_outside_the_bounds_are_no_answer():
    x, paid = np.random.default_rng(0).random((8, 2)), []
    x[0] = 0.5, 0.125

    def simulator(X):
        paid.extend(X)
        return misfit(X)

    best = optimize(simulator, largest, bounds=[(0, 1), (0.2, 1)], x_start=x, y_start=misfit(x), n_runs=11)
    assert len(paid) == 3
    assert_allclose([best.x[1], best.value], 0.2, atol=1e-3)


def test_a_search_that_is_interrupted_goes_on_to_the_same_bits(tmp_path):
    calls, path = [], tmp_path / "search.npz"

    def simulator(X):
        calls.append(X)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return pd.DataFrame({"size": largest(misfit(X)), "slope": X[:, 0]})

    options = {"subject_to": "slope > 0.55", "bounds": SQUARE, "n_runs": 10}
    with pytest.raises(KeyboardInterrupt) as stop:
        optimize(simulator, "size", checkpoint=path, **options)
    loaded = SequentialOptimization.load(path)
    assert loaded.result().value == stop.value.search.result().value
    resumed = optimize(simulator, "size", checkpoint=path, n_jobs=1, **options)
    assert len(calls) == 11
    assert_array_equal(resumed.X, optimize(simulator, "size", n_jobs=2, **options).X)


def test_ask_and_tell_with_a_function_and_masked_cells(tmp_path):
    def aim(Y):
        return largest(Y[:, 1:])

    search = SequentialOptimization(aim, SQUARE, checkpoint=tmp_path / "s.npz")
    for n in (6, 2, 2):
        X = search.ask(n)
        assert len(np.unique(np.vstack([search.X, X]), axis=0)) == len(search.X) + n
        search.tell(X, np.column_stack([np.full(n, np.nan), misfit(X)]))
    with pytest.raises(ValueError, match="pass aim="):
        SequentialOptimization.load(tmp_path / "s.npz")
    assert SequentialOptimization.load(tmp_path / "s.npz", aim=aim).result().value < 0.135


@pytest.mark.parametrize("chance", [0.5, 0.95, 0.99])
def test_a_predicted_design_is_feasible_with_the_chance_asked_for(chance):
    best = optimize(
        Uncertain(), lambda Y: Y[:, 0] + Y[:, 1], subject_to=lambda Y: 0.5 - Y[:, 0], chance=chance
    )
    assert stats.norm.cdf(best.x[0], 0.5, 0.05) == pytest.approx(chance, abs=0.1 * (1 - chance) + 0.008)
    assert (best.x[1], best.is_run, len(best.X)) == (0, False, 0)
    assert chance <= best.chance < chance + 0.01
    assert np.diff(best.interval(0.9))[0] == pytest.approx(2 * 1.645 * 0.05 * 2**0.5, rel=0.15)


def test_a_fitted_model_keeps_to_the_support_of_its_runs_and_away_from_failures():
    x = np.random.default_rng(0).random((90, 2))
    y = np.where(x[:, :1] > 0.8, np.nan, x)
    with pytest.warns(DynagpWarning, match="were dropped"):
        model = dynagp.Emulator(effort=0.01, missing="drop").fit(x, y)
    assert 0.6 < optimize(model, lambda Y: Y[:, 0], maximize=True).x[0] < 0.8
    ordered = dynagp.SvdGP(explained=1).fit(np.sort(x), np.sort(x))
    assert optimize(ordered, lambda Y: Y[:, 1] - Y[:, 0]).value > -0.2


def test_a_noisy_simulator_gives_a_prediction_and_not_its_luckiest_run():
    rng = np.random.default_rng(0)

    def simulator(X):
        return (X[:, 0] - 0.4) ** 2 + 0.02 * rng.standard_normal(len(X))

    best = optimize(simulator, bounds=[(0, 1)], noise=True, n_runs=25, batch_size=5)
    assert not best.is_run
    assert abs(best.x[0] - 0.4) < 0.15
    assert best.Y.min() < best.value == pytest.approx(0, abs=0.02)


def test_fronts_of_a_simulator_and_of_a_model():
    def distances(X):
        return np.column_stack([((X - end) ** 2).sum(axis=1) for end in ([0.2, 0.5], [0.8, 0.5])])

    found = optimize(distances, lambda Y: Y, bounds=SQUARE, n_runs=18, batch_size=2)
    model = dynagp.SvdGP(explained=1, nugget=1e-10).fit(found.X, found.Y)
    predicted = optimize(model, [lambda Y: Y[:, 0], lambda Y: -Y[:, 1]], maximize=[False, True])
    assert len(found.front) > 8
    assert len(predicted.front) > 40
    for best in (found, predicted):
        assert_allclose(np.sqrt(distances(best.x)).sum(axis=1), 0.6, atol=0.03)
        assert np.ptp(best.x[:, 0]) > 0.45
        low, high = best.interval()
        assert low.shape == best.front.shape
        assert (low <= high).all()
        assert best.plot().get_xlabel().startswith("aim")
    assert_array_equal(pickle.loads(pickle.dumps(predicted)).front, predicted.front)


@pytest.mark.parametrize("k", [2, 3])
def test_the_gain_along_rays_is_that_of_the_volume(k):
    rng = np.random.default_rng(k)
    aims, new = rng.random((12, k)), 0.4 * rng.random((6, k))
    rays = Rays(aims, np.ones(12, bool), 20_000, rng)
    found = rays.gain(new[:, None], rays.reach(aims).max(axis=0, initial=0))[0][:, 0]
    box = rng.random((100_000, k)) * rays._reference
    is_free = ~(aims[:, None] <= box).all(axis=2).any(axis=0)
    counted = ((new[:, None] <= box).all(axis=2) & is_free).mean(axis=1)
    assert_allclose(found / found.sum(), counted / counted.sum(), atol=0.01)
    assert {*undominated(aims)} == {i for i in range(12) if not (aims < aims[i]).all(axis=1).any()}


def test_the_overshoot_is_that_of_a_normal_distribution():
    z = np.array([-30, -6, -1, 0, 2.0])
    exact = stats.norm.logpdf(z) + np.log1p(z * np.exp(stats.norm.logcdf(z) - stats.norm.logpdf(z)))
    assert_allclose(log_overshoot(3 * z, np.full(5, 3.0)), np.log(3) + exact, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aim": None}, "21 outputs, so name an aim"),
        ({"aim": "peak"}, "no quantity 'peak'.* or name one of x0, x1"),
        ({"aim": "max < 3"}, "is a limit and no aim"),
        ({"subject_to": "max < high"}, "write a quantity, < or >, and a number"),
        ({"maximize": [True, False]}, "one for each"),
        ({"chance": 1}, "chance must lie from 0.5"),
        ({"fixed": {0: 0.5, 1: 0.5}}, "every input is fixed"),
        ({"aim": lambda Y: Y.max()}, "a row for each run"),
        ({"y_start": np.zeros((2, 21))}, "y_start needs x_start"),
    ],
)
def test_bad_input_costs_at_most_one_run(options, message):
    paid = []
    with pytest.raises(ValueError, match=message):
        optimize(lambda X: paid.append(X) or misfit(X), **{"aim": "max", "bounds": SQUARE} | options)
    assert len(paid) <= 1


def test_a_model_takes_no_runs():
    with pytest.raises(ValueError, match="n_runs is for a simulator"):
        optimize(Uncertain(), "max", n_runs=10)


def test_the_papers_method_finds_an_optimum_in_the_lowest_decade():
    def simulator(X):
        return np.column_stack([(np.log(X / 0.02) ** 2).sum(axis=1), -X[:, 0]])

    assert dynagp.minimize_constrained(simulator, [(0.01, 10)] * 2, n_evaluations=22).value < 0.02
    assert optimize(simulator, lambda Y: Y[:, 0], bounds=[(0.01, 10)] * 2, n_runs=16).value < 0.02
