"""What a model keeps of its cell, so that fields can be rebuilt without the problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.formulas.formula import Formula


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


class LazyFields:
    """Fields, or a function that builds or reads them when something first asks."""

    def __init__(self, source: CellFields | Callable[[], CellFields]) -> None:
        self._source = source

    def get(self) -> CellFields:
        """The fields."""
        if callable(self._source):
            self._source = self._source()
        return self._source

    def __reduce__(self) -> tuple[type[LazyFields], tuple[CellFields]]:
        return LazyFields, (self.get(),)
