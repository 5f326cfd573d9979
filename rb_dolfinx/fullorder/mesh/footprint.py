"""Estimates of the memory that solving and training need, from the size of the mesh alone."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.cell.boundary import load_classes
from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.runtime.memory import require_memory
from rb_dolfinx.runtime.solver import Options, prefers_direct

# For each cell type: vertices per cell, and the non-zeros in a row at degree 1 and at degree 2.
_PATTERNS = {
    "triangle": (1 / 2, 7, 12),
    "quadrilateral": (1, 9, 16),
    "tetrahedron": (1 / 6, 15, 28),
    "hexahedron": (1, 27, 64),
}
# The assembled matrix, its constrained copy, their product's work space and the multigrid levels.
_BYTES_PER_NONZERO = 70
# What the exact bracket's system on the facets adds to that.
_BYTES_PER_ELEMENT = {
    "triangle": 2000,
    "quadrilateral": 3000,
    "tetrahedron": 1800,
    "hexahedron": 4500,
}


def require_room_to_solve(
    domain: Domain, kinematics: Kinematics, degree: int, options: Options | None
) -> None:
    """Refuse a problem whose full solve does not fit in memory."""
    require_memory(domain.comm, _solve_bytes(domain, kinematics, degree, options), "A full solve")


def require_room_to_train(coefficient: Coefficient, options: Options | None) -> None:
    """Refuse training that does not fit in memory even with a small basis."""
    domain, kinematics = coefficient.domain, coefficient.kinematics
    fluxes = 4 * kinematics.loads * 8 * coefficient.quadrature.count * coefficient.width
    needed = 1.5 * _solve_bytes(domain, kinematics, coefficient.degree, options) + fluxes
    require_memory(domain.comm, needed, "Training")


def require_room_for_facets(coefficient: Coefficient, options: Options | None) -> None:
    """Refuse an exact bracket whose system on the facets does not fit beside the full solve."""
    domain, kinematics = coefficient.domain, coefficient.kinematics
    needed = _BYTES_PER_ELEMENT[domain.cell_type] * domain.size
    needed *= len(load_classes(domain.boundary, kinematics))
    plain = _solve_bytes(domain, kinematics, coefficient.degree, options)
    require_memory(domain.comm, plain + needed, "The exact bracket")


def _solve_bytes(
    domain: Domain, kinematics: Kinematics, degree: int, options: Options | None
) -> float:
    components = kinematics.components
    vertices, *row_lengths = _PATTERNS[domain.cell_type]
    nodes = domain.size * vertices * degree**domain.dim
    points = domain.size * vertices * (degree + 1) ** domain.dim
    unknowns, row_length = nodes * components, row_lengths[degree - 1] * components
    needed = _BYTES_PER_NONZERO * unknowns * row_length
    needed += 8 * points * kinematics.strains * (kinematics.loads + 3)
    if prefers_direct(domain.dim, int(unknowns), options, row_length=row_length):
        # Nested dissection fills in n log n entries in 2D and n^(4/3) in 3D.
        fill = 4 * np.log2(nodes + 1) if domain.dim == 2 else 25 * nodes ** (1 / 3)
        needed += 8 * components * unknowns * fill
    return float(needed) * len(load_classes(domain.boundary, kinematics))  # each keeps its own
