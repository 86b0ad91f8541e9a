"""Values on a mesh, in colour. A shell is seen from above a corner, and a solid is cut open too."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dynagp._data import _elements
from dynagp._data._arrays import Array, Indices
from dynagp._data._mesh import OnMesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# To the right, upwards and towards the viewer, who looks along y, from above and from the side.
_VIEW = np.array([[0.866, 0.5, 0.0], [-0.211, 0.366, 0.906], [0.453, -0.785, 0.423]])
# More would only cover each other.
_MOST_TRIANGLES, _MOST_POINTS = 400_000, 100_000


def draw_on_mesh(ax: Axes, on: OnMesh, values: Array, **style: Any) -> tuple[Any, list[str]]:
    """What a colour bar takes, and the names of the two axes. Places with NaN stay blank."""
    from matplotlib.tri import Triangulation

    seen, triangles, cells, names = projected(on)
    if len(triangles):
        own = values[triangles] if cells is None else values[cells, None]
        is_known = np.isfinite(own).all(axis=1)
        grid = Triangulation(seen[:, 0], seen[:, 1], triangles, ~is_known)
        style |= {"rasterized": True}
        if cells is None:
            colours: Any = ax.tripcolor(grid, np.ma.masked_invalid(values), shading="gouraud", **style)
        else:
            colours = ax.tripcolor(grid, facecolors=own[:, 0], **style)
    else:
        shown = np.argsort(seen[:, 2], kind="stable")[:: 1 + len(seen) // _MOST_POINTS]
        size = float(np.clip(3e4 / len(shown), 1, 40))
        colours = ax.scatter(
            seen[shown, 0], seen[shown, 1], size, values[shown], linewidths=0, rasterized=True, **style
        )
    # A long, thin mesh is stretched, or nothing would be seen of it.
    if np.ptp(seen[:, :2], axis=0).min() > 0.1 * np.ptp(seen[:, :2], axis=0).max():
        ax.set_aspect("equal")
    if len(on.mesh._axes) == 3:
        ax.set(xticks=[], yticks=[])
        ax.spines[:].set_visible(False)
    return colours, names


def projected(on: OnMesh) -> tuple[Array, Indices, Indices | None, list[str]]:
    """Points as they are seen (n, 3), triangles from the back to the front, their cells, and the axes' names.

    Without triangles, the points are the places of the values.
    """
    mesh, axes = on.mesh, on.mesh._axes
    view = np.eye(3)[[*axes, *np.setdiff1d(range(3), axes)]] if len(axes) < 3 else _VIEW
    names = ["xyz"[int(row.argmax())] for row in view[:2]]
    if len(axes) == 3:
        names = [f"x to the right, y to the back, z up{', cut open across y' * (mesh._dimension == 3)}", ""]
    triangles, cells = _triangles(on) if mesh._dimension > 1 else (np.empty((0, 3), np.intp), None)
    if not 0 < len(triangles) <= _MOST_TRIANGLES:
        return on.places @ view.T, triangles[:0], None, names
    seen = mesh._xyz @ view.T
    order = np.argsort(seen[triangles, 2].sum(axis=1), kind="stable")
    return seen, triangles[order], None if cells is None else cells[order], names


def _triangles(on: OnMesh) -> tuple[Indices, Indices | None]:
    """Those that can be seen (n, 3), and for values at cells the cell of each."""
    mesh, starts = on.mesh, np.cumsum([0, *(len(cells) for _, cells in on.mesh._blocks)])
    chosen = [
        (block, start + np.arange(len(block[1]))) for block, start in zip(mesh._blocks, starts, strict=False)
    ]
    chosen = [each for each in chosen if _elements.dimension(each[0]) == mesh._dimension]
    if mesh._dimension == 2:
        pieces = [_elements.simplices(block) for block, _ in chosen]
        triangles = np.concatenate([each.reshape(-1, 3) for each in pieces])
        cells = np.concatenate(
            [rows.repeat(each.shape[1]) for each, (_, rows) in zip(pieces, chosen, strict=True)]
        )
    else:
        depths = mesh._places(True)[:, 1]
        is_behind = depths >= np.median(depths[np.concatenate([rows for _, rows in chosen])])
        half = [(kind, own[is_behind[rows]]) for (kind, own), rows in chosen]
        triangles, owners = _elements.outer_facets(half, len(mesh.points))
        cells = np.concatenate([rows[is_behind[rows]] for _, rows in chosen])[owners]
    return triangles, cells if on.at_cells else None
