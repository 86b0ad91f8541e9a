"""The multi-output GP in dense NumPy, from the equations of Zhang et al. (2015)."""

import numpy as np


def correlation(kernel, a, b, sizes, p):
    """Between rows of `a` and `b`, in lengthscales. `sizes` counts the columns of input, space and time."""
    squares = (a[:, None] - b[None]) ** 2
    h, u, v = (part.sum(axis=-1) for part in np.split(squares, np.cumsum(sizes)[:2], axis=-1))
    if kernel == "gaussian":
        return np.exp(-h - u - v)
    if kernel == "matern32":
        return np.prod([(1 + np.sqrt(3 * s)) * np.exp(-np.sqrt(3 * s)) for s in (h, u, v)], axis=0)
    if kernel == "matern52":
        return np.prod(
            [(1 + np.sqrt(5 * s) + 5 * s / 3) * np.exp(-np.sqrt(5 * s)) for s in (h, u, v)], axis=0
        )
    alpha, beta = p["alpha"], p["beta"]
    if kernel == "gneiting":
        psi = v ** alpha[0] + 1
        return psi ** (-sum(sizes[:2]) / 2) * np.exp(-(np.sqrt(h) + np.sqrt(u)) / psi ** (beta[0] / 2))
    if kernel == "gneiting_gaussian":
        psi = v ** alpha[0] + 1
        return psi ** -max(1, sum(sizes[:2]) / 2) * np.exp(-(h + u) / psi ** beta[0])
    if kernel == "gneiting_input":
        psi = h ** alpha[0] + 1
        return psi ** -max(1, sum(sizes[1:]) / 2) * np.exp(-(np.sqrt(u) + np.sqrt(v)) / psi ** (beta[0] / 2))
    scale, gamma = p["scale"], p["gamma"]
    fourth = (scale[3] * v ** alpha[3] + 1) ** beta[3]
    first = (scale[0] * (u / fourth) ** alpha[0] + 1) ** beta[0]
    second = (scale[1] * v ** alpha[1] + 1) ** beta[1]
    third = (scale[2] * h ** alpha[2] + 1) ** beta[2]
    front = first ** (-sizes[0] / 2) * (second * fourth) ** (-sizes[1] / 2) * third ** (-sizes[2] / 2)
    return front * np.exp(-((h / first) ** gamma[0]) - (u / second) ** gamma[1] - (v / third) ** gamma[2])


def product_points(*axes):
    points = np.zeros((1, 0))
    for axis in axes:
        points = np.hstack([np.repeat(points, len(axis), axis=0), np.tile(axis, (len(points), 1))])
    return points


def full_scale(rho, train, new, knots, labels):
    """The FSA-Block correlation between all of `train` and `new`. A new point joins its nearest neighbour."""
    points, span = np.vstack([train, new]), np.ptp(train, axis=0)
    labels = labels[(((points[:, None] - train) / span) ** 2).sum(axis=-1).argmin(axis=1)]
    low_rank = (
        rho(points, knots) @ np.linalg.solve(rho(knots, knots), rho(knots, points)) if len(knots) else 0
    )
    return np.where(labels[:, None] == labels, rho(points, points), low_rank)


def condition(r, cross, among, h, h_new, y):
    """Equations 11 to 13. `among` is the prior correlation between the new points."""
    (n, m), q, inverse = h.shape, y.shape[1], np.linalg.inv(r)
    b = np.linalg.solve(h.T @ inverse @ h, h.T @ inverse @ y)
    s = (y - h @ b).T @ inverse @ (y - h @ b)
    determinants = [np.linalg.slogdet(matrix)[1] for matrix in (r, h.T @ inverse @ h, s)]
    return {
        "log_likelihood": -np.dot([q, q, n - m], determinants) / 2,
        "b": b,
        "sigma": s / (n - m - q - 1),
        "mean": h_new @ b + cross @ inverse @ (y - h @ b),
        "c": among - cross @ inverse @ cross.T,
    }
