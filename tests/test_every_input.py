"""Every kind of input, through every method that takes inputs.

Each case has a plain input `a` and an input `k` of its kind. The answer lies where the kind matters: on the
seam of an angle, in the lowest decade, or against a constraint.
"""

import pickle
import shlex
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dynagp
from dynagp import Category, Inputs, Real, Whole
from dynagp.cli import main

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
NOISE = 0.02


@dataclass(frozen=True, eq=False)
class Case:
    given: object
    flags: str
    truth: object
    effect: Callable  # of k on the outputs: of size 1, and complex for an angle
    allows: Callable
    draw: Callable  # rows of `k`, by other means than the package's
    constraint: str = ""

    @property
    def inputs(self):
        return Inputs({"a": (0, 1), "k": self.given}, [self.constraint] if self.constraint else [])

    def table(self, x):
        """Any method's points, which must all be valid."""
        x = pd.DataFrame(np.reshape(np.asarray(x), (-1, 2)), columns=["a", "k"]).infer_objects()
        assert len(x)
        assert (x.a.between(0, 1) & self.allows(x.a, x.k)).all()
        return x

    def __call__(self, X):
        assert isinstance(X, pd.DataFrame)
        x = self.table(X)
        a, effect = x.a.to_numpy(), np.asarray(self.effect(x.k), complex)
        return np.column_stack([a, effect.real, effect.imag + a, a - effect.real / 2])

    @property
    def observed(self):
        return self(pd.DataFrame({"a": [0.5], "k": [self.truth]}))[0]

    def misses(self, x):
        return abs(self(self.table(x)) - self.observed).max(axis=1)


def unit(rng, a):
    return rng.random(len(a))


CASES = {
    "log": Case(
        Real(1e-4, 1e2, log=True), "k=1e-4:1e2:log", 3e-4, lambda k: np.log10(k) / 4,
        lambda a, k: k.between(1e-4, 1e2), lambda rng, a: 10 ** rng.uniform(-4, 2, len(a)),
    ),
    "periodic": Case(
        Real(0, 360, periodic=True), "k=0:360:periodic", 0.0, lambda k: np.exp(1j * np.radians(k)) / 2,
        lambda a, k: k.between(0, 360), lambda rng, a: rng.uniform(0, 360, len(a)),
    ),
    "whole": Case(
        Whole(1, 6), "k=1:6:whole", 2, lambda k: k / 5,
        lambda a, k: k.isin(range(1, 7)), lambda rng, a: rng.integers(1, 7, len(a)),
    ),
    "words": Case(
        Category(["up", "mid", "down"]), "k=up,mid,down", "mid",
        lambda k: k.map({"up": 0.5, "mid": 1, "down": 0}),
        lambda a, k: k.isin(["up", "mid", "down"]), lambda rng, a: rng.choice(["up", "mid", "down"], len(a)),
    ),
    "numbered levels": Case(
        Category([40, 2, 3]), "k=40,2,3", 3, lambda k: k.astype(float).map({2: 0.5, 3: 1, 40: 0}),
        lambda a, k: k.astype(float).isin([2, 3, 40]), lambda rng, a: rng.choice([2, 3, 40], len(a)),
    ),
    "distribution": Case(
        stats.norm(2, 0.2), "k=normal:2:0.2", 2.1, lambda k: k - 2,
        lambda a, k: k.between(0, 4), lambda rng, a: rng.normal(2, 0.2, len(a)),
    ),
    "inequality": Case(
        (0, 1), "k=0:1", 0.501, lambda k: k, lambda a, k: (a < k) & (k <= 1), unit, "a < k",
    ),
    "equation": Case(
        (0, 1), "k=0:1", 0.25, lambda k: k,
        lambda a, k: abs(a + 2 * k - 1) < 1e-12, lambda rng, a: (1 - a) / 2, "a + 2 * k == 1",
    ),
}  # fmt: skip


@cache
def fitted(case):
    X = case.inputs.design(24)
    return dynagp.Emulator(inputs=case.inputs, effort=0.05).fit(X, case(X))


def reference(case):
    """The outputs under the inputs' distribution, by rejection."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"a": (a := rng.random(40_000)), "k": case.draw(rng, a)})
    return case(x[case.allows(x.a, x.k)])


def design(case):
    assert_allclose(case(case.inputs.design(300)).mean(axis=0), reference(case).mean(axis=0), atol=0.02)


def emulator(case):
    X = case.inputs.design(50, random_state=1)
    assert_allclose(fitted(case).predict(X), case(X), atol=NOISE)


def suggest(case):
    assert len(case.table(fitted(case).suggest(4)).drop_duplicates()) == 4


def save_and_load(case):
    model, X = fitted(case), case.inputs.design(5, random_state=1)
    model.save("m.dynagp")
    for copy in (dynagp.load("m.dynagp"), pickle.loads(pickle.dumps(model))):
        assert copy.inputs_ == case.inputs
        assert_array_equal(copy.predict(X), model.predict(X))


def cross_validate(case):
    X = case.inputs.design(24)
    assert dynagp.cross_validate(fitted(case), X, case(X), n_splits=2).relative_rmse < 0.1


def derive(case):
    result = dynagp.propagate(dynagp.derive(fitted(case), "mean"), n_samples=512)
    assert_allclose(result.mean, reference(case).mean(), atol=0.02)


def propagate(case):
    y = reference(case)
    for result in (dynagp.propagate(fitted(case), n_samples=2048), dynagp.propagate(case, case.inputs)):
        assert_allclose([result.mean, result.std], [y.mean(axis=0), y.std(axis=0)], atol=0.02)


def sensitivity(case):
    for subject, inputs in ((fitted(case), None), (case, case.inputs)):
        if case.constraint:
            with pytest.warns(dynagp.DynagpWarning, match="constraints tie a, k together"):
                assert_allclose(
                    dynagp.sensitivity(subject, inputs=inputs, tol=0.03).first_order, 1, atol=0.05
                )
        else:
            y, indices = reference(case), dynagp.sensitivity(subject, inputs=inputs, tol=0.03).over_time
            assert_allclose(indices.first_order[0, 3], y[:, 0].var() / y[:, 3].var(), atol=0.05)


def invert(case):
    assert case.misses(dynagp.invert(fitted(case), case.observed).solutions).max() < NOISE
    # What would fit better lies beyond the constraint.
    case.table(
        dynagp.invert(fitted(case), case.observed + 0.01 * np.array([1, -1, 1, 1]), noise_sd=NOISE).solutions
    )


def check_posterior(case, result):
    assert np.quantile(case.misses(result.samples), 0.95) < 4 * NOISE
    if case is CASES["periodic"]:
        assert 0.3 < (case.table(result.samples).k > 180).mean() < 0.7


def calibrate(case):
    check_posterior(case, dynagp.calibrate(fitted(case), case.observed, noise_sd=NOISE, n_effective=200))


def history_match(case):
    result = dynagp.history_match(fitted(case), case.observed, noise_sd=NOISE, n_samples=200)
    check_posterior(case, result)
    assert case.misses(result.design(5)).max() < 4 * NOISE


def sequential_invert(case):
    result = dynagp.sequential_invert(case, case.observed, case.inputs, n_add=4)
    assert case.misses(result.x).max() < NOISE


def sequential_calibrate(case):
    result = dynagp.sequential_calibrate(case, case.observed, case.inputs, noise_sd=NOISE, n_runs=18)
    check_posterior(case, result)


def minimize_constrained(case):
    def simulator(X):
        y = case(X)
        return np.column_stack([((y - case.observed) ** 2).sum(axis=1), y[:, 0] - 0.8])

    assert case.misses(dynagp.minimize_constrained(simulator, case.inputs, n_evaluations=30).x).max() < 0.1


def calibrate_modular(case):
    def response(Y):
        return Y[:, 2] + 3 * Y[:, 0] * Y[:, 1]

    field = pd.DataFrame({"a": [0.5] * 3 if "==" in case.constraint else [0.2, 0.35, 0.5], "k": case.truth})
    arguments = dynagp.derive(fitted(case), response), field[["a"]], response(case(field))
    if case is CASES["words"]:
        with pytest.raises(ValueError, match="no input of words, such as k; use calibrate"):
            dynagp.calibrate_modular(*arguments)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the estimate is on a bound")
        result = dynagp.calibrate_modular(*arguments, discrepancy=False)
    assert case.misses([0.5, *result.x]).max() < NOISE


def published_models(case):
    for kind in (
        dynagp.GP,
        dynagp.LocalGP,
        dynagp.SvdGP,
        dynagp.KnnSvdGP,
        dynagp.LaSvdGP,
        dynagp.MultiOutputGP,
    ):
        with pytest.raises(TypeError, match=f"{kind.__name__} has no option 'inputs'; use Emulator"):
            kind(inputs=case.inputs)
        with pytest.raises(ValueError, match="use Emulator"):
            kind().set_params(inputs=case.inputs)


def program(case):
    simulator = dynagp.Program(
        "echo {{a}},{{k}} > seen && echo {{a}} 1 > out.txt", None, case.inputs, "out.txt"
    )
    X = simulator.design(2)
    assert_array_equal(simulator(X)[:, 0], X.a)
    seen = {path.read_text().strip() for path in simulator._folder.glob("*/seen")}
    assert seen == set(X.to_csv(index=False).split()[1:])


def command_line(case):
    def run(line):
        assert main(shlex.split(line)) == 0, line

    def read(name):
        return case.table(pd.read_csv(name)[["a", "k"]])

    constraint = f"--constraint '{case.constraint}'" if case.constraint else ""
    run(f"design a=0:1 {case.flags} {constraint} -n 24 -o x.csv")
    np.save("y.npy", case(read("x.csv")))
    np.save("seen.npy", case.observed)
    run(f"fit x.csv y.npy --declare a=0:1 --declare {case.flags} {constraint} --set effort=0.05 -o m.dynagp")
    run("suggest m.dynagp -n 3 --bounds a=0:0.6 --constraint a>0.2 -o next.csv")
    assert read("next.csv").a.between(0.2, 0.6).all()
    run(f"suggest m.dynagp seen.npy --noise-sd {NOISE} -n 3 -o near.csv")
    run(f"match m.dynagp seen.npy --noise-sd {NOISE} -n 3 -o wave.csv")
    run(f"calibrate m.dynagp seen.npy --noise-sd {NOISE} --n-effective 200 -o draws.csv --report draws.html")
    assert max(case.misses(read(name)).max() for name in ("wave.csv", "draws.csv")) < 6 * NOISE
    # Some of the suggested runs explore.
    assert case.misses(read("near.csv")).min() < 6 * NOISE
    run("propagate m.dynagp draws.csv -o band.csv")
    assert_allclose(pd.read_csv("band.csv")["mean"], case.observed, atol=2 * NOISE)


QUICK = [design, emulator, suggest, save_and_load, propagate, sensitivity, invert, history_match, program]
QUICK += [calibrate_modular, published_models]
SLOW = [
    derive,
    cross_validate,
    calibrate,
    sequential_invert,
    sequential_calibrate,
    minimize_constrained,
    command_line,
]


@pytest.mark.parametrize("kind", CASES)
@pytest.mark.parametrize("method", [*QUICK, *(pytest.param(each, marks=pytest.mark.slow) for each in SLOW)])
def test_the_pair_works_or_is_refused(method, kind):
    method(CASES[kind])
