"""A mesh as plain arrays."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class MeshData:
    """A mesh of one cell type, before DOLFINx sees it.

    Attributes:
        points: Node coordinates, of shape ``(nodes, 2)`` or ``(nodes, 3)``.
        cells: Node indices of each cell, in the order of Basix's Lagrange element.
        cell_type: "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        degree: Degree of the geometry, 1 or 2.
        tags: The phase of each cell.
        names: Phase numbers by name.
        notices: What had to be repaired, for the user to read.
    """

    points: NDArray[np.float64]
    cells: NDArray[np.int64]
    cell_type: str
    degree: int
    tags: NDArray[np.int64]
    names: dict[str, int] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
