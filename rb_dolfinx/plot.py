"""Pictures of a cell and of a stiffness, with Matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rb_dolfinx.core.errors import InputError, SetupError
from rb_dolfinx.online.result import Result, energies_of

if TYPE_CHECKING:
    from rb_dolfinx.cell.cell import Cell

try:
    import matplotlib.pyplot as plt
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection
except ImportError as error:
    raise SetupError("Plots need Matplotlib: pip install matplotlib") from error

__all__ = ["cell", "stiffness"]

# With more phases the colours repeat, and a legend would say nothing.
_COLOURS = 20


def cell(cell: Cell, *, ax: Any = None) -> Any:
    """Draw the phases of a cell. In 3D one octant is cut away. Collective.

    Args:
        cell: The cell.
        ax: The Matplotlib axes, 3D for a 3D cell; by default those of a new figure.

    Returns:
        The Matplotlib axes.

    Raises:
        InputError: ``cell`` is not a `Cell`.
    """
    from rb_dolfinx.cell.outline import frame, outline  # `stiffness` works without DOLFINx

    polygons, phases, labels = outline(cell)
    ax = _axes(ax, cell.dim)
    colours = plt.get_cmap("tab10" if len(labels) <= 10 else "tab20")
    palette = {phase: colours(index % colours.N) for index, phase in enumerate(labels)}
    style: dict[str, Any] = {
        "facecolors": [palette[phase] for phase in phases],
        "linewidths": 0.2 if len(polygons) < 20_000 else 0,
        "edgecolors": [(0, 0, 0, 0.4)] * len(polygons),
    }
    if cell.dim == 2:
        ax.add_collection(PolyCollection(list(polygons), **style))
        ax.autoscale()
    else:
        style["facecolors"] = np.multiply(style["facecolors"], _lighting(polygons))
        ax.add_collection3d(Poly3DCollection(polygons, **style))
        ax.view_init(elev=25, azim=35)
    for edge in frame(cell):
        ax.plot(*edge.T, color="grey", linestyle="--", linewidth=0.6)
    ax.locator_params(nbins=4)
    ax.set_aspect("equal")
    ax.set(**{f"{axis}label": f"y{index}" for index, axis in enumerate("xyz"[: cell.dim])})
    if len(labels) > _COLOURS:
        ax.set_title(f"{len(labels):,} phases")
        return ax
    handles = [Patch(color=palette[phase], label=label) for phase, label in labels.items()]
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    ax.legend(handles=handles, ncols=min(4, 2 + len(handles) // 6), frameon=False, **above)
    return ax


def stiffness(result: Result, *, ax: Any = None) -> Any:
    """Draw Young's modulus against the direction of pull: a polar curve, or a surface in 3D.

    Not collective.

    Args:
        result: The result of elasticity at one point.
        ax: The Matplotlib axes, polar or 3D; by default those of a new figure.

    Returns:
        The Matplotlib axes.

    Raises:
        InputError: The result is not one non-singular stiffness.
    """
    if not isinstance(result, Result) or result.tensor.ndim != 2:
        raise InputError("Plot the result of one point, as from problem.solve(mu).")
    dim, azimuth = energies_of(result).kinematics.dim, np.linspace(0, 2 * np.pi, 361)
    if dim == 2:
        modulus = result.young_modulus(np.c_[np.cos(azimuth), np.sin(azimuth)])
        ax = ax or plt.figure().add_subplot(projection="polar")
        ax.plot(azimuth, modulus)
        ax.set_ylim(0, 1.05 * modulus.max())
    else:
        around, down = np.meshgrid(azimuth[::3], azimuth[:181:3])
        rays = np.stack(
            [np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)]
        )
        modulus = result.young_modulus(np.moveaxis(rays, 0, -1))
        ax = _axes(ax, dim)
        colours = plt.get_cmap("viridis")(modulus / modulus.max())
        ax.plot_surface(*(modulus * rays), facecolors=colours, rstride=1, cstride=1)
        ax.set(xlabel="x", ylabel="y", zlabel="z", aspect="equal")
        ax.locator_params(nbins=4)
    ax.set_title(f"Young's modulus, {modulus.min():.4g} to {modulus.max():.4g}")
    return ax


def _lighting(polygons: np.ndarray) -> np.ndarray:
    """A factor for each polygon's RGBA colour, which does not depend on its orientation."""
    normals = np.cross(polygons[:, 1] - polygons[:, 0], polygons[:, 2] - polygons[:, 0])
    light = 0.45 + 0.65 * np.abs(normals @ [0.25, 0.5, 0.8]) / np.linalg.norm(normals, axis=1)
    return np.c_[np.minimum(light, 1).repeat(3).reshape(-1, 3), np.ones(len(light))]


def _axes(ax: Any, dim: int) -> Any:
    return ax or plt.figure().add_subplot(projection="3d" if dim == 3 else None)
