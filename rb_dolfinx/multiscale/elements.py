"""The simplices of a coarse mesh, whole on every rank and in an order that no partition changes."""

from __future__ import annotations

from functools import cached_property

import dolfinx
import numpy as np

from rb_dolfinx.cell.geometry import Geometry, invert
from rb_dolfinx.cell.lattice import describe_place
from rb_dolfinx.cell.locator import Locator
from rb_dolfinx.core.arrays import EPSILON, Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.macro.field import require_mesh
from rb_dolfinx.multiscale.patch import from_barycentric
from rb_dolfinx.runtime.parallel import comm_of, joined

# Vertices are sorted along this direction, to which no edge of a usual grid is normal.
_DIRECTION = np.array([1.0, 0.7548776662466927, 0.5698402909980532])
# Translates differ by at most this share of their least height, besides round-off.
_SAME = 1e-9
_FLAT = 1e-12
# A fine mesh draws a curved boundary more closely, so its nodes may lie a little outside.
_REACH = 0.1


class Elements:
    """The elements x = origin + t @ edges, for 1 ≥ t0 ≥ t1 (≥ t2) ≥ 0. Collective.

    Attributes:
        origins: The first vertex of each.
        shapes: The number of each one's shape, which its translates share.
        edges: For each shape, the steps from one vertex to the next.
        volumes: For each shape, its volume.
        frames: For each shape, the Jacobian over its mean stretch, so that it has no units.
        owned: The element of each cell that this rank owns.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        require_mesh(mesh)
        geometry, self._comm = Geometry.of(mesh), comm_of(mesh)
        if not geometry.is_simplex or geometry.degree > 1:
            raise InputError(
                f"The mesh has {geometry.cell_type} cells of degree {geometry.degree}. A "
                "multiscale problem needs straight triangles or tetrahedra."
            )
        self.dim, self._cell_type = geometry.dim, geometry.cell_type
        local = geometry.points[geometry.cells]
        self._sorting = np.argsort((local - local[:, :1]) @ _DIRECTION[: self.dim], axis=1)
        vertices = joined(self._comm, np.take_along_axis(local, self._sorting[..., None], axis=1))
        self._order = np.lexsort(vertices.reshape(len(vertices), -1).T)
        first = self._comm.scan(len(local)) - len(local)
        self.owned = np.argsort(self._order)[first : first + len(local)]
        self._vertices = vertices = vertices[self._order]

        self.origins, edges = vertices[:, 0], np.diff(vertices, axis=1)
        lengths, (inverses, signed) = np.linalg.norm(edges, axis=2), invert(edges)
        determinants = np.abs(signed)
        if (flat := ~(determinants > _FLAT * lengths.prod(axis=1))).any():
            place = describe_place(vertices[flat.argmax()].mean(axis=0))
            raise InputError(f"The element of the mesh at {place} has no volume.")
        # Each element has its own, for each coordinate: a graded mesh has no one scale.
        heights = 1 / np.abs(inverses).sum(axis=(1, 2))
        noise = _SAME * heights[:, None] + 16 * EPSILON * np.abs(vertices).max(axis=1)
        firsts, self.shapes = _alike(edges.reshape(len(edges), -1), np.tile(noise, self.dim))
        self.edges, self.volumes = edges[firsts], determinants[firsts] / (2, 6)[self.dim - 2]
        stretches = determinants[firsts, None, None] ** (1 / self.dim)
        self.frames = self.edges.swapaxes(1, 2) / stretches

    def __len__(self) -> int:
        return len(self.origins)

    def families(self, least: int) -> list[np.ndarray]:
        """The sets of translates that have at least so many members."""
        counts, order = np.bincount(self.shapes), np.argsort(self.shapes, kind="stable")
        large = counts >= least
        ends = zip(counts.cumsum()[large], counts[large], strict=True)
        return [order[end - count : end] for end, count in ends]

    def places(self, members: np.ndarray, points: Array) -> Array:
        """The place of one reference point in each of some elements."""
        edges = self.edges[self.shapes[members]]
        return self.origins[members] + np.einsum("pk,pki->pi", points, edges)

    def vertex_values(self, u: dolfinx.fem.Function) -> Array:
        """A linear function's values at the vertices of all elements. Collective."""
        nodes = u.function_space.dofmap.list[: len(self.owned)]
        return joined(self._comm, u.x.array[np.take_along_axis(nodes, self._sorting, 1)])[
            self._order
        ]

    def locate(self, points: Array) -> tuple[np.ndarray, Array]:
        """The element that holds each point, and the point's reference coordinates."""
        low, high = self._vertices.min(axis=(0, 1)), self._vertices.max(axis=(0, 1))
        size = high - low  # the distance of a very far point would overflow
        found = self._locator.locate(points.clip(low - size, high + size))
        if (lost := found.outside > _REACH).any():
            raise InputError(
                f"{lost.sum()} of {len(points)} points lie outside the coarse mesh; the first is "
                f"{describe_place(points[lost.argmax()])}."
            )
        return found.cells, from_barycentric(np.c_[1 - found.reference.sum(1), found.reference])

    @cached_property
    def _locator(self) -> Locator:
        points = self._vertices.reshape(-1, self.dim)
        cells = np.arange(len(points)).reshape(len(self), -1)
        return Locator(Geometry(self._cell_type, 1, points, cells))


def _alike(rows: Array, noise: Array) -> tuple[np.ndarray, np.ndarray]:
    """One row of each set of rows that agree up to each entry's noise, and each row's set."""
    labels = np.zeros(len(rows), int)
    # Rounding would split a set that lies on a boundary; gaps do not.
    for column, allowed in zip(rows.T, noise.T, strict=True):
        order = np.lexsort((column, labels))
        gaps = np.diff(column[order]) > np.maximum(allowed[order[1:]], allowed[order[:-1]])
        labels[order] = np.r_[0, (gaps | (np.diff(labels[order]) > 0)).cumsum()]
    # The sharpest row stands for its set.
    order = np.lexsort((noise.sum(axis=1), labels))
    models = order[np.searchsorted(labels[order], labels)]
    drifted = (np.abs(rows - rows[models]) > noise).any(axis=1)
    return np.unique(np.where(drifted, np.arange(len(rows)), models), return_inverse=True)
