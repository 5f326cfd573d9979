"""The velocity of a fluid at any points of its cell."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.cell.geometry import tabulate
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.macro.deformed_cell import DeformedCell
from rb_dolfinx.macro.orientation import loads_in_cell
from rb_dolfinx.online.parts import ModelParts


def pore_velocity(
    parts: ModelParts, cell: DeformedCell, mu: Batch, loads: Array, turns: Array | None, y: Array
) -> tuple[Array, np.ndarray]:
    """The velocity under pressure gradients, in the part's frame; and which points are solid.

    A turned or reflected cell has w(Qy; gradient) = Q w(y; Qᵀ gradient).
    """
    fields, kinematics = parts.fields.get(), parts.kinematics
    frames = np.eye(kinematics.dim) if turns is None else turns
    y, reflected = cell.folded((y[:, None] @ frames)[:, 0])
    signs = np.where(reflected, -1.0, 1.0)
    forces = -signs * loads_in_cell(kinematics, turns, loads)
    fluidity = Program(fields.law_weights)(mu.values, (mu.count,))[0]
    coordinates = np.einsum("pkl,pl,p->pk", parts.reduced.solutions(mu), forces, fluidity)

    found, wet = cell.find(y, cell.amplitudes(mu.values, mu.count))
    wet &= fields.law_matrices.any(axis=(1, 2, 3))[fields.law_rows[found.cells, 0]]
    velocity = np.zeros_like(y)
    if wet.any():
        shapes = tabulate(fields.cell_type, fields.degree, found.reference[wet])[0]
        nodal = np.einsum(
            "kpni,pk->pni", fields.basis[:, fields.dofs[found.cells[wet]]], coordinates[wet]
        )
        velocity[wet] = np.einsum("pn,pni->pi", shapes, nodal)
    return (frames @ (signs * velocity)[..., None])[..., 0], ~wet
