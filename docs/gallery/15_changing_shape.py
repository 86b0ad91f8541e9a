"""
A shape that changes: flow around a cylinder
============================================

The inputs move a cylinder and change its size, so each run has a mesh of its own. The emulator predicts the
speed of an ideal fluid on a mesh that it has never seen.
"""

import numpy as np
from scipy.spatial import Delaunay

import dynagp


def simulator(centre, radius):
    """The speed at each node, and the mesh."""
    grid = (np.linspace(-2, 2, 29) + 1j * np.linspace(-1, 1, 15)[:, None]).ravel()
    wall = centre + radius * np.exp(2j * np.pi * np.arange(32) / 32)
    z = np.concatenate([grid[abs(grid - centre) > radius + 0.05], wall])
    points = np.column_stack([z.real, z.imag])
    cells = Delaunay(points).simplices
    in_fluid = abs(z[cells].mean(axis=1) - centre) > radius
    return abs(1 - (radius / (z - centre)) ** 2), dynagp.Mesh(points, cells[in_fluid])


X = dynagp.Inputs({"centre": (-0.8, 0.8), "radius": (0.3, 0.6)}).design(20)
speeds, meshes = zip(*(simulator(*x) for x in X.to_numpy()), strict=True)
model = dynagp.MeshEmulator(effort=0.3).fit(X, speeds, meshes)
print(model.summary())

truth, mesh = simulator(0.3, 0.45)
dynagp.plot.maps(model.predict_dist([[0.3, 0.45]], [mesh])[0], truth[None])
