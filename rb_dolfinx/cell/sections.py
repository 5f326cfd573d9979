"""Plane sections through a cell or its elements, as pixels."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.locator import INSIDE, Locator
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.runtime.parallel import largest, smallest, total

# Along each side of a section through a mesh.
_PIXELS = 200


@dataclass(frozen=True, eq=False)
class Section:
    """The pixels of a plane that is normal to an axis, or of the whole of a 2D cell.

    Attributes:
        axes: The two axes in the plane.
        extent: The least and the greatest coordinate along each.
        title: Where the plane is.
        indices: What each pixel shows, and -1 for a hole.
    """

    axes: tuple[int, int]
    extent: Array
    title: str
    indices: np.ndarray


def phase_sections(domain: Domain, at: Array) -> list[Section]:
    """Sections at these fractions of the sides, with positions among the phases. Collective."""
    count = len(domain.fractions)
    if domain.voxels is not None:
        return _grid_sections(domain.voxels.regions, count, domain.voxels.sides, at)
    comm, geometry = domain.comm, domain.meshed.geometry
    regions = np.searchsorted([*domain.fractions], domain.meshed.phases)
    box = np.c_[smallest(comm, geometry.points, 0), largest(comm, geometry.points, 0)]
    locator, sections = Locator(geometry), []
    for axes, title, pixels in _planes(box, at):
        found = locator.locate(pixels)
        inside = found.outside <= INSIDE
        shown = np.full(len(pixels), -1)
        shown[inside] = regions[found.cells[inside]]
        shown = total(comm, shown, MPI.MAX).astype(int).reshape(_PIXELS, _PIXELS)
        sections.append(Section(axes, box[[*axes]], title, shown))
    return sections


def element_sections(points: Array, weights: Array, at: Array) -> list[Section]:
    """Sections with the numbers of elements, of which only the quadrature is known.

    Voxels are drawn exactly. Otherwise a pixel shows the element whose centre is nearest.
    """
    shares, dim = weights.sum(axis=1), points.shape[2]
    centres = np.einsum("ep,epi->ei", weights, points) / shares[:, None]
    if image := _as_image(centres, shares):
        return _grid_sections(image[0], len(centres), image[1], at)
    box = np.c_[points.min(axis=(0, 1)), points.max(axis=(0, 1))]
    widths = np.ptp(box, axis=1)
    sizes = (shares * np.maximum(widths, 1e-3 * widths.max()).prod()) ** (1 / dim)
    reach = sizes * (1.5 if shares.sum() < 0.999 else 4)
    tree, sections = KDTree(centres), []
    for axes, title, pixels in _planes(box, at):
        distances, nearest = tree.query(pixels)
        shown = np.where(distances <= reach[nearest], nearest, -1).reshape(_PIXELS, _PIXELS)
        sections.append(Section(axes, box[[*axes]], title, shown))
    return sections


def _as_image(centres: Array, shares: Array) -> tuple[np.ndarray, Array] | None:
    """If the elements are voxels: the element of each, their count for void, and the sides."""
    if np.ptp(shares) > 1e-6 * shares[0] or centres.min() <= 0:
        return None
    steps = []
    for along in centres.T:
        gaps = np.diff(np.unique(along))
        steps.append(gaps[gaps > 1e-7 * along.max()].min(initial=2 * along.min()))
    places = centres / steps - 0.5
    voxels = np.rint(places).astype(int)
    shape = voxels.max(axis=0) + 1
    if np.abs(places - voxels).max() > 1e-3 or shape.prod(dtype=float) * shares[0] > 1.001:
        return None
    elements = np.full(shape, len(centres))
    elements[tuple(voxels.T)] = np.arange(len(centres))
    return elements, shape * steps


def _grid_sections(grid: np.ndarray, void: int, sides: Array, at: Array) -> list[Section]:
    box, sections = np.c_[0 * sides, sides], []
    for axes, normal in _orientations(grid.ndim):
        shown, title = grid, ""
        if normal is not None:
            length = grid.shape[normal]
            layer = min(int(at[normal] * length), length - 1)
            shown = np.moveaxis(grid, normal, 0)[layer]
            title = _title(normal, (layer + 0.5) / length * sides[normal])
        indices = np.where(shown == void, -1, shown.astype(int))
        sections.append(Section(axes, box[[*axes]], title, indices))
    return sections


def _planes(box: Array, at: Array) -> list[tuple[tuple[int, int], str, Array]]:
    """The axes, the title and the pixels' centres of each section through a box."""
    planes, middles = [], (np.arange(_PIXELS) + 0.5) / _PIXELS
    for axes, normal in _orientations(len(box)):
        fractions = np.tile(at, (_PIXELS, _PIXELS, 1))
        fractions[..., axes[0]], fractions[..., axes[1]] = middles[:, None], middles
        pixels = box[:, 0] + fractions.reshape(-1, len(box)) * np.ptp(box, axis=1)
        planes.append((axes, "" if normal is None else _title(normal, pixels[0, normal]), pixels))
    return planes


def _orientations(dim: int) -> list[tuple[tuple[int, int], int | None]]:
    """The axes in each plane, and the one normal to it."""
    return [((0, 1), None)] if dim == 2 else [((1, 2), 0), ((0, 2), 1), ((0, 1), 2)]


def _title(normal: int, position: float) -> str:
    return f"y{normal} = {position:.4g}"
