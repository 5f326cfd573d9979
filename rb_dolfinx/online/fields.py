"""What a model keeps of its cell, so that fields can be rebuilt without the problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.formulas.formula import Formula
from rb_dolfinx.formulas.program import Program


@dataclass(frozen=True)
class CellFields:
    """The reference mesh with the basis, the shape map and the material law on it.

    Attributes:
        cell_type: The name of the mesh's cell type.
        geometry_degree: The degree of the mesh's geometry.
        degree: The degree of the Lagrange basis functions.
        quadrature_degree: The degree of the rule that defines the finite-element tensor.
        lattice: The period vectors, as rows.
        points: The geometry nodes.
        cells: The geometry nodes of each cell.
        phases: The phase of each cell.
        dofs: The nodes of the basis functions in each cell.
        basis: Shape ``(size, nodes, components)``.
        amplitudes: The amplitude of each displacement of the shape map.
        displacements: Shape ``(amplitudes, points, dim)``.
        law_weights: Formulas in the parameters and the physical coordinates y0, y1, y2.
        law_matrices: Shape ``(rows, weights, strains, loads)``. The stress at a quadrature
            point is Σ weight × matrix of its row, applied to the strain and the temperature.
        law_rows: The row of each cell, of shape ``(cells, 1)``, or of each quadrature point.
        boundary: The conditions on the cell's faces.
        stretch: The entries of F, row by row, if the map y → F y follows the shape map. The basis
            is then that of the cell before it; see `Kinematics.pull_back`.
        law_across: As ``law_matrices``, for the stresses zz, yz and xz of plane elasticity. None
            unless every material defines them.
        volume: That inside the mesh's outline, where the cell is that and not the lattice's.
    """

    cell_type: str
    geometry_degree: int
    degree: int
    quadrature_degree: int
    lattice: Array
    points: Array
    cells: np.ndarray
    phases: np.ndarray
    dofs: np.ndarray
    basis: Array
    amplitudes: Sequence[Formula]
    displacements: Array
    law_weights: Sequence[Formula]
    law_matrices: Array
    law_rows: np.ndarray
    boundary: str = "periodic"
    stretch: Sequence[Formula] = ()
    law_across: Array | None = None
    volume: float | None = None

    def meshed(self) -> CellFields:
        """The fields on a mesh, as these are."""
        return self

    def stretches(self, mu: Values, count: int) -> Array | None:
        """F at each of some points, if there is a stretch."""
        if not self.stretch:
            return None
        dim = math.isqrt(len(self.stretch))
        return Program(self.stretch)(mu, (count,)).T.reshape(count, dim, dim)


@dataclass(frozen=True)
class VoxelFields:
    """The same for an image, with no mesh.

    Attributes:
        regions: For each voxel, its phase's position in ``phases``; one past the end for void.
        phases: The phase numbers.
        sides: The cell's side lengths.
        basis: Shape ``(size, *nodes, components)``, on the grid's nodes. A periodic grid has as
            many nodes along an axis as voxels, and any other has one more.
    """

    regions: np.ndarray
    phases: np.ndarray
    sides: Array
    basis: Array
    law_weights: Sequence[Formula]
    law_matrices: Array
    boundary: str
    stretch: Sequence[Formula] = ()
    law_across: Array | None = None

    def meshed(self) -> CellFields:
        """The fields on one element for each solid voxel."""
        shape, dim = self.regions.shape, self.regions.ndim
        solid, corners = self.regions < len(self.phases), np.add(shape, 1)
        index = np.int32 if corners.prod() < 2**31 else np.int64

        def at_corners(nodes: Sequence[int]) -> np.ndarray:
            numbers = np.arange(math.prod(nodes), dtype=index).reshape(nodes)
            numbers = np.pad(numbers, [(0, extra) for extra in corners - nodes], "wrap")
            result = np.empty((np.count_nonzero(solid), 2**dim), index)
            for column, offsets in zip(result.T, np.ndindex((2,) * dim), strict=True):
                spans = (slice(o, o + n) for o, n in zip(offsets[::-1], shape, strict=True))
                column[:] = numbers[*spans][solid]
            return result

        axes = [np.arange(n + 1) / n * side for n, side in zip(shape, self.sides, strict=True)]
        points = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), -1).reshape(-1, dim)
        rows, nodes = self.regions[solid], self.basis.shape[1:-1]
        return CellFields(
            cell_type="quadrilateral" if dim == 2 else "hexahedron",
            geometry_degree=1,
            degree=1,
            quadrature_degree=2,
            lattice=np.diag(self.sides),
            points=points,
            cells=at_corners(corners.tolist()),
            phases=self.phases[rows],
            dofs=at_corners(nodes),
            basis=self.basis.reshape(len(self.basis), math.prod(nodes), self.basis.shape[-1]),
            amplitudes=[],
            displacements=np.empty((0, *points.shape)),
            law_weights=self.law_weights,
            law_matrices=self.law_matrices,
            law_rows=rows[:, None],
            boundary=self.boundary,
            stretch=self.stretch,
            law_across=self.law_across,
        )


StoredFields = CellFields | VoxelFields | None


class LazyFields:
    """Fields, or a function that builds or reads them when something first asks, or none."""

    def __init__(self, source: StoredFields | Callable[[], StoredFields]) -> None:
        self._source = source
        self._meshed: CellFields | None = None

    @staticmethod
    def interleaved(parts: Sequence[LazyFields], owners: Sequence[int]) -> LazyFields:
        """The fields whose basis takes its next function from the part that ``owners`` names."""

        def join() -> StoredFields:
            stored: list[Any] = [part.stored() for part in parts]
            basis = np.empty((len(owners), *stored[0].basis.shape[1:]))
            for index, fields in enumerate(stored):
                basis[np.equal(owners, index)] = fields.basis
            return replace(stored[0], basis=basis)

        return parts[0] if len(parts) == 1 else LazyFields(join)

    def stored(self) -> StoredFields:
        """The fields as a file holds them."""
        if callable(self._source):
            self._source = self._source()
        return self._source

    def get(self) -> CellFields:
        """The fields on a mesh."""
        if (stored := self.stored()) is None:
            raise InputError(
                "This model was saved with fields=False, so it has no fields inside the cell. "
                "Use a copy that was saved with them."
            )
        self._meshed = self._meshed or stored.meshed()
        return self._meshed

    def __reduce__(self) -> tuple[type[LazyFields], tuple[StoredFields]]:
        return LazyFields, (self.stored(),)
