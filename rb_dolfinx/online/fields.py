"""What a model keeps of its cell, so that fields can be rebuilt without the problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rb_dolfinx.online.formula import Formula
from rb_dolfinx.online.program import Array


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


class FieldStore(Protocol):
    """Where a model's fields are: in memory, or still spread over the ranks that trained it."""

    def get(self) -> CellFields:
        """The fields, on every rank."""

    def write(self, writer: Callable[[CellFields], None]) -> None:
        """Call ``writer`` on one rank, and raise its error on all."""


@dataclass(frozen=True)
class LoadedFields:
    """The store of a model that was read from a file."""

    fields: CellFields

    def get(self) -> CellFields:
        """The fields."""
        return self.fields

    def write(self, writer: Callable[[CellFields], None]) -> None:
        """Call ``writer``."""
        writer(self.fields)
