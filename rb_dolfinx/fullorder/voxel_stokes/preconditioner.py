"""A block-diagonal preconditioner that suits wide and tight pores alike."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.fullorder.voxel_stokes.lanes import Lanes
from rb_dolfinx.fullorder.voxel_stokes.multigrid import Multigrid, grid_network, set_apart
from rb_dolfinx.fullorder.voxel_stokes.staggered import Staggered

# The pores' true permeability is below W, which ignores that their paths wind and narrow.
_DARCY_WEIGHT = 2.5


class Preconditioner:
    """Multigrid for the viscous block A, and I + c (Gᵀ W G)⁻¹ for the pressure. Collective.

    The Schur complement Gᵀ A⁻¹ G is about the identity within a pore. Over many pores it is a
    Darcy operator, whose local permeability W = diag(A⁻¹ 1) is the flow that a unit force would
    drive if no pressure opposed it.
    """

    def __init__(self, grid: Staggered, lanes: Lanes) -> None:
        self._lanes, self._first_pressure = lanes, grid.first_pressure
        self._viscous = _viscous(grid, lanes)
        self._darcy = _darcy(grid, lanes, _mobilities(grid, lanes, self._viscous))

    def apply(self, residual: np.ndarray, x: np.ndarray) -> None:
        """Overwrite ``x`` with the approximate solution for a residual."""
        inflow, pressure = residual[self._first_pressure :], x[self._first_pressure :]
        self._viscous.cycle(residual, x)
        self._darcy.cycle(inflow, pressure)
        self._lanes.combine(_DARCY_WEIGHT, pressure, 1, inflow)


def _viscous(grid: Staggered, lanes: Lanes) -> Multigrid:
    weights, drag = (
        table.astype(np.float32).take(grid.kind, axis=0)
        for table in (grid.viscous.repeat(2, axis=1), grid.drag)
    )
    network = grid_network(lanes, grid.faces, grid.beside, weights, drag)
    del weights
    # A face on a side is shut under some loads, and must not hold its neighbours back.
    places = set_apart(grid.face_places(), (grid.volume < 1)[grid.kind])
    return Multigrid(lanes, network, places, grid.spacing)


def _mobilities(grid: Staggered, lanes: Lanes, viscous: Multigrid) -> np.ndarray:
    """Each face's entry of W, over its volume and its spacing squared; then a halo and a zero."""
    count, flow = grid.faces.count, lanes.zeros(grid.faces.length)
    viscous.cycle(grid.forces(), flow)
    own = lanes.width * np.arange(count) + grid.axis[grid.kind]
    scale = 1 / (grid.volume * grid.spacing[grid.axis] ** 2)
    mobilities = np.zeros(grid.faces.length + 1, np.float32)
    # The cycle may undershoot, but the true flow exceeds that of a face alone.
    mobilities[:count] = np.maximum(flow.take(own), viscous.inverse_diagonal.take(own) / 2)
    mobilities[:count] *= scale[grid.kind]
    grid.faces.update(mobilities)
    return mobilities


def _darcy(grid: Staggered, lanes: Lanes, mobilities: np.ndarray) -> Multigrid:
    weights, voxels = mobilities[grid.around], grid.voxels
    missing = grid.adjacent == voxels.length
    leak = lanes.zeros(voxels.count)
    leak[:, : grid.dim] = weights[..., 0] * missing[..., 0] + weights[..., 1] * missing[..., 1]
    beside = np.where(
        missing, np.arange(voxels.count, dtype=np.int32)[:, None, None], grid.adjacent
    )
    network = grid_network(lanes, voxels, beside, weights, leak)
    return Multigrid(lanes, network, grid.voxel_places(), grid.spacing)
