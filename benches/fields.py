"""MultiOutputGP: Tables 1 to 3 of Zhang et al. (2015), goku-pk, and the speed and scaling of FSA-Block."""

from __future__ import annotations

import harness  # isort: skip

import warnings

import numpy as np
from scipy import linalg
from scipy.linalg import blas
from scipy.spatial.distance import cdist

import cases
from dynagp import DynagpWarning, MultiOutputGP, SvdGP, metrics
from dynagp._data._design import latin_hypercube
from dynagp.simulators import PorousFlow, dipole, kraichnan_orszag

NUGGET = 1e-6


def three_models(kernel: str) -> dict[str, dict[str, object]]:
    return {"Nonsep": {"kernel": kernel}, "Sep": {"kernel": kernel, "beta": 0}, "Sqexp": {}}


def listed(values: object) -> str:
    return ", ".join(f"{value:.2g}" for value in np.ravel(values))


def table1(_) -> None:
    """The function of section 4.1: ten designs, each with 100 test points of its own."""
    paper = {200: (1.67e-5, 3.67e-5, 3.88e-5), 500: (4.28e-7, 1.57e-6, 9.58e-6)}
    harness.header("n", "Model", "MSPE, median", "MSPE, range", "Paper", "Best in", "Median a, c, α, β")
    for n, published in paper.items():
        errors, parameters = np.empty((3, 10)), np.full((3, 10, 4), np.nan)
        for design in range(10):
            x, y, x_test, y_test = cases.simulate(dipole, n, 100, design)
            for i, options in enumerate(three_models("gneiting_gaussian").values()):
                model = MultiOutputGP(nugget=NUGGET, n_jobs=1, **options).fit(x, y)
                errors[i, design], fitted = np.mean((model.predict(x_test) - y_test) ** 2), model.parameters_
                first, second = fitted["lengthscale"] * np.ptp(x, axis=0)
                if options:
                    alpha, beta = fitted["alpha"][0], fitted["beta"][0]
                    parameters[i, design] = second ** (2 * alpha), first**2, alpha, beta
                else:
                    parameters[i, design, :2] = second, first
        for i, name in enumerate(three_models("")):
            middle, wins = np.median(parameters[i], axis=0), (errors.argmin(axis=0) == i).sum()
            spread = f"{errors[i].min():.1e} to {errors[i].max():.1e}"
            cells = f"{np.median(errors[i]):.1e}", spread, f"{published[i]:.1e}", wins
            harness.row(n, name, *cells, listed(middle[np.isfinite(middle)]))


def orszag_model(design: int, **options: object) -> MultiOutputGP:
    """Section 4.2: 600 runs of 10 steps, 20 knots at each step, and 30 blocks."""
    rng, time = np.random.default_rng(design), kraichnan_orszag.time
    x = kraichnan_orszag.design(600, rng)
    knots = np.vstack([np.c_[latin_hypercube(20, kraichnan_orszag.bounds, rng), [t] * 20] for t in time])
    model = MultiOutputGP(**{"nugget": NUGGET, "knots": knots, "n_blocks": 30, "n_jobs": 1} | options)
    return model.fit(x, kraichnan_orszag(x), time=time)


def table2(_) -> None:
    """Kraichnan-Orszag: three designs, tested on a 31 by 31 grid beyond the last step and between steps."""
    paper = ("0.078, 0.233, 0.610", "0.090, 0.247, 0.674", "0.092, 0.290, 0.594", "-")
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 31)] * 2), axis=-1).reshape(-1, 2)
    times = [11.0, 12.0], np.arange(1.5, 10)
    truths = [kraichnan_orszag(grid, time=time) for time in times]
    harness.header("Model", "Solver", "MSPE at 11 and 12", "Paper", "MSPE at 1.5 to 9.5", "α, β")
    models = three_models("gneiting") | {"Default options": {"nugget": "fit"}}
    for (name, options), published in zip(models.items(), paper, strict=True):
        fits = [orszag_model(design, **options) for design in range(3)]
        beyond, between = (
            np.median(
                [((fit.predict(grid, time=time) - truth) ** 2).mean(axis=(0, 1)) for fit in fits], axis=0
            )
            for time, truth in zip(times, truths, strict=True)
        )
        harness.row(name, fits[0].approximation_, listed(beyond), published, listed(between), shapes(fits))


def shapes(fits: list[MultiOutputGP]) -> str:
    if "beta" not in fits[0].parameters_:
        return "-"
    return listed([np.median([fit.parameters_[name] for fit in fits]) for name in ("alpha", "beta")])


def table3(_) -> None:
    """Porous flow: 24 runs on 32 by 32 cells, 3 of their 50 inputs known; tested on 100 runs of 64 by 64."""
    paper = ("0.0035, 0.0036, 0.1030", "0.0029, 0.0028, 0.1030", "0.0033, 0.0035, 0.1030")
    coarse, fine = PorousFlow(), PorousFlow(cells=64)
    x_test = fine.design(100, 100)
    truth, designs = fine(x_test), [coarse.design(24, design) for design in range(2)]
    harness.header("Model", "Solver", "MSPE of the velocities and pressure", "Paper", "α, β")
    for (name, options), published in zip(three_models("gneiting_input").items(), paper, strict=True):
        options |= {
            "nugget": NUGGET if name == "Nonsep" else 0.01,
            "knots": "latin_hypercube",
            "n_blocks": 100,
        }
        fits = [
            MultiOutputGP(n_jobs=1, tol=0.1, **options).fit(x[:, :3], coarse(x), space=coarse.space)
            for x in designs
        ]
        errors = [
            ((fit.predict(x_test[:, :3], space=fine.space) - truth) ** 2).mean(axis=(0, 1, 2)) for fit in fits
        ]
        harness.row(name, fits[0].approximation_, listed(np.mean(errors, axis=0)), published, shapes(fits))
    harness.row("The test runs' own mean", "-", listed(truth.var(axis=0).mean(axis=(0, 1))), "-", "-")


def goku(arguments) -> None:
    """The power spectrum over 10 inputs, 6 redshifts and 64 wavenumbers; every fifth run is held out."""
    x, y, x_test, y_test = cases.load("goku-pk", arguments.data)
    with np.load(arguments.data / "goku-pk" / "data.npz") as stored:
        redshift, wavenumber = stored["z"], stored["t"]

    def report(name: str, prediction, truth: np.ndarray) -> None:
        low, high = prediction.interval(0.95)
        errors = (
            metrics.relative_rmse(truth, prediction.mean),
            np.sqrt(np.mean((truth - prediction.mean) ** 2)),
        )
        harness.row(name, *errors, np.mean((low <= truth) & (truth <= high)))

    harness.header("Model", "Relative RMSE", "RMSE of log10 P", "Coverage of 95% intervals")
    for kernel in ("gaussian", "matern52"):
        model = MultiOutputGP(kernel=kernel, n_jobs=1).fit(x, y, space=redshift, time=wavenumber)
        report(f"`{model.set_params(n_jobs=None)}`", model.predict_dist(x_test), y_test)
    kept = [0, 2, 3, 4, 5]
    model = MultiOutputGP(kernel="matern52", n_jobs=1).fit(
        x, y[:, kept], space=redshift[kept], time=wavenumber
    )
    report("The same at z = 0.2, fitted without it", model.predict_dist(x_test, space=[0.2]), y_test[:, 1:2])
    model = MultiOutputGP(kernel="matern52", n_jobs=1).fit(x, y)
    report("The same with no grid, as 384 fields", model.predict_dist(x_test), y_test)
    model = SvdGP(explained=0.99, kernel="matern52", nugget="fit", n_jobs=1).fit(x, y)
    report(f"`{model.set_params(n_jobs=None)}`", model.predict_dist(x_test), y_test)


SHAPE = {"kernel": "gneiting", "lengthscale": [1.5, 3.0, 0.2], "alpha": 0.95, "beta": 0.9}


def gneiting(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Equation 3 between points in lengthscales. Powers are taken once for each pair of times."""
    (left, rows), (right, columns) = (np.unique(points[:, 2], return_inverse=True) for points in (a, b))
    psi = abs(left[:, None] - right) ** (2 * SHAPE["alpha"]) + 1
    out = cdist(a[:, :2], b[:, :2])
    out *= (-(psi ** (-SHAPE["beta"] / 2)))[:, columns][rows]
    np.exp(out, out=out)
    out *= (1 / psi)[:, columns][rows]
    return out


def equation_11(log_determinant: float, moments: np.ndarray, n: int) -> float:
    pivots = np.log(np.diag(linalg.cholesky(moments)))
    return -1.5 * log_determinant - 3 * pivots[0] - (n - 1) * pivots[1:].sum()


def factor(matrix: np.ndarray, diagonal: float) -> np.ndarray:
    matrix[np.diag_indices(len(matrix))] += diagonal
    return linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)


def dense_likelihood(points: np.ndarray, z: np.ndarray) -> float:
    lower = factor(gneiting(points, points).T, NUGGET)
    white = blas.dtrsm(1, lower, z, lower=True)
    return equation_11(2 * np.log(np.diag(lower)).sum(), white.T @ white, len(z))


def numpy_likelihood(blocks: list[tuple[np.ndarray, np.ndarray]], knots: np.ndarray) -> float:
    """Equations 6 and 7 by level-3 BLAS, in place, with the symmetric products computed by halves."""
    m, among = len(knots), factor(gneiting(knots, knots).T, 0)
    gram, log_determinant = np.zeros((m + 4, m + 4), order="F"), 0.0
    for points, z in blocks:
        both = np.empty((len(z), m + 4), order="F")
        both[:, :m], both[:, m:] = gneiting(knots, points).T, z
        blas.dtrsm(1, among, both[:, :m], side=1, lower=True, trans_a=True, overwrite_b=True)
        residual = blas.dsyrk(-1, both[:, :m], 1, gneiting(points, points).T, lower=True, overwrite_c=True)
        lower = factor(residual, NUGGET)
        log_determinant += 2 * np.log(np.diag(lower)).sum()
        blas.dtrsm(1, lower, both, lower=True, overwrite_b=True)
        blas.dsyrk(1, both, 1, gram, trans=True, lower=True, overwrite_c=True)
    lower = factor(gram[:m, :m].copy("F"), 1)
    across = blas.dtrsm(1, lower, gram[m:, :m].T, lower=True)
    log_determinant += 2 * np.log(np.diag(lower)).sum()
    return equation_11(log_determinant, gram[m:, m:].T - across.T @ across, sum(len(z) for _, z in blocks))


def evaluate(model: MultiOutputGP, count: int, threads: int = 1, gradient: bool = False) -> float:
    """The likelihood `count` times in one call, as in a chain. Nothing is cached between them."""
    theta = np.tile(model._core.summary()["theta"], (count, 1))
    return model._core.log_likelihood(theta, gradient, (threads, None))[0, 0]


def speed(_) -> None:
    """One likelihood at the Kraichnan-Orszag size."""
    model, x = orszag_model(0, **SHAPE), kraichnan_orszag.design(600, 0)
    points = np.c_[np.repeat(x, 10, axis=0), np.tile(kraichnan_orszag.time, 600)]
    ranges, labels = np.ptp(points, axis=0) * SHAPE["lengthscale"], model.blocks_[0]
    points, z = points / ranges, np.c_[np.ones(6000), kraichnan_orszag(x).reshape(-1, 3)]
    blocks, knots = (
        [(points[labels == i], z[labels == i]) for i in np.unique(labels)],
        model.knots_[0] / ranges,
    )

    value, ours = harness.timed(lambda: evaluate(model, 20), 3)
    ours, (check, plain) = ours / 20, harness.timed(lambda: numpy_likelihood(blocks, knots), 20)
    np.testing.assert_allclose(value, check, rtol=1e-6)
    dense = harness.timed(lambda: dense_likelihood(points, z), 2)[1]
    slopes = harness.timed(lambda: evaluate(model, 5, gradient=True), 2)[1] / 5
    harness.header("One likelihood, one thread", "Seconds", "Times ours")
    rows = {"dynagp": ours, "with its gradient": slopes, "NumPy FSA-Block": plain, "dense SciPy": dense}
    for name, seconds in rows.items():
        harness.row(name, seconds, seconds / ours)

    square, b, m = np.ones((1500, 1500)), np.bincount(labels), len(knots)
    peak = 2 * 1500**3 / harness.timed(lambda: square @ square.copy(), 3)[1]
    rate = (np.sum(2 * b * m * m + 2 * b * b * m + b**3 / 3) + 2 * m**3 / 3) / ours
    threads = harness.timed(lambda: evaluate(model, 100, threads=2), 2)[1]
    setup = "import fields; model = fields.orszag_model(0, **fields.SHAPE)"
    processes = harness.side_by_side(setup, "fields.evaluate(model, 50)")
    harness.header("GFLOP/s", "Share of the matrix-multiply rate", "Two threads over two processes")
    harness.row(rate / 1e9, rate / peak, processes / threads)


def chain(_) -> None:
    """The paper's whole chain for Table 2, with the search for the mode before it, on two threads."""
    options = {"inference": "mcmc", "n_chains": 1, "n_burn": 1000, "n_draws": 6000, "n_jobs": 2}
    with warnings.catch_warnings(action="ignore", category=DynagpWarning):
        model, seconds = harness.timed(lambda: orszag_model(0, kernel="gneiting", **options))
    print(f"\n7,000 steps: {seconds:.0f} s\n{model.chains_.summary()}")


def scaling(_) -> None:
    """Scattered points in three dimensions, with 50 knots and blocks of at most 100 points."""
    harness.header("n", "Likelihood, µs a point", "Peak memory, kB a point", "Blocks and rest of fit, µs")
    options = SHAPE | {"nugget": 1e-3, "approximation": "fsa", "n_knots": 50, "block_size": 100, "n_jobs": 1}
    for n in (10_000, 100_000, 1_000_000):
        x = np.random.default_rng(0).random((n, 3))
        before = harness.resident_bytes()
        harness.reset_peak_memory()
        model, fit = harness.timed(lambda x=x: MultiOutputGP(**options).fit(x, np.sin(5 * x)))
        memory = harness.resident_bytes("VmHWM") - before
        one = harness.timed(lambda model=model: evaluate(model, 1))[1]
        harness.row(f"{n:,}", 1e6 * one / n, memory / n / 1e3, 1e6 * (fit - one) / n)
        del model


if __name__ == "__main__":
    harness.main(__doc__, scaling, speed, chain, table1, table2, table3, goku)
