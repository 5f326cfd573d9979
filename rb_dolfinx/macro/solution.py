"""What a macro solve used and found, and what is derived from that alone."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from mpi4py import MPI

import dolfinx
import numpy as np

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.macro.orientation import loads_in_cell
from rb_dolfinx.macro.output import cell_means, write_functions
from rb_dolfinx.macro.peaks import lacks_stress_across, peak_stresses
from rb_dolfinx.online.parts import ModelParts
from rb_dolfinx.online.result import Result, energies_of
from rb_dolfinx.runtime.parallel import comm_of, notify, together, total

# So many points at a time stay in the cache.
_CHUNK = 4096


@dataclass(frozen=True)
class MacroSolution:
    """Copies at this rank's quadrature points, with the axes ``(cells, points, ...)``.

    Attributes:
        heat: The temperature, if that is a callable.
        turns: The rotations of the cell, if it is turned.
        data: The values of the constants and functions in the loads.
        loads: The strain, and the temperature if there is one.
        peaks: The peak stresses, once they have been asked for.
    """

    parts: ModelParts
    u: dolfinx.fem.Function
    geometry: Geometry
    parameters: dict[str, Array]
    heat: dict[str, Array]
    turns: Array | None
    data: Array
    result: Result
    loads: Array
    weights: Array
    peaks: dict[int, Array] = field(default_factory=dict)

    @property
    def strain(self) -> Array:
        """The strain, without the temperature."""
        return self.loads[..., : self.parts.kinematics.strains]

    @property
    def stress(self) -> Array:
        """The stress, with its thermal part."""
        rows = energies_of(self.result).upper[..., : self.parts.kinematics.strains, :]
        return np.einsum("...ij,...j->...i", rows, self.loads)

    def mean(self, values: Array) -> Array:
        """Each cell's mean of values at the points."""
        shares = self.weights / self.weights.sum(axis=1, keepdims=True)
        return np.einsum("cp,cp...->c...", shares, values)

    def energy_norm(self) -> float:
        """√∫ strain · tensor strain. Collective."""
        return self._root_integral(_energy(self.result.tensor, self.strain))

    def error_bound(self, exact: Array) -> float:
        """The bound, given the loads that an exact linear solver would have found. Collective."""
        result, energies = self.result, energies_of(self.result)
        density, step = np.empty(self.weights.shape), max(1, _CHUNK // self.weights.shape[1])
        for start in range(0, len(density), step):
            span = slice(start, start + step)
            part = replace(energies, upper=energies.upper[span], gap=energies.known_gap[span])
            density[span] = part.stress_error(exact[span])
        bound = self._root_integral(density)
        if exact is self.loads:
            return bound
        miss = (exact - self.loads)[..., : self.parts.kinematics.strains]
        # The full tensor's energy is at most the reduced one's plus the entrywise bound's.
        solver_error = _energy(result.tensor, miss) + _energy(result.bound, np.abs(miss))
        return bound + self._root_integral(solver_error)

    def peak_stress(self) -> dict[int, Array]:
        """For each phase, the peak over the points of each cell. Collective."""
        if not self.peaks:
            parts, shape, turns = self.parts, self.weights.shape, self.turns
            with together(self._comm):
                mu = Batch(parts.ranges.check(self.parameters).values, (self.weights.size,))
                turns = None if turns is None else turns.reshape(-1, *turns.shape[2:])
                loads = self.loads.reshape(-1, parts.kinematics.loads)
                peaks = peak_stresses(parts, mu, loads_in_cell(parts.kinematics, turns, loads))
            if lacks_stress_across(parts):
                notify(
                    self._comm,
                    "The model does not know σzz, so the peak stress counts it as zero. That is "
                    "right in plane stress alone. For plane strain, train from materials that all "
                    "have their 3D constants: 3 × 3 matrices, from_terms and files of version 1 "
                    "have none.",
                )
            self.peaks.update({phase: a.reshape(shape).max(axis=1) for phase, a in peaks.items()})
        return {phase: values.copy() for phase, values in self.peaks.items()}

    def write(self, path: PathLike) -> None:
        """Write u and the cells' means to a .vtu file. Collective."""
        result = self.result
        fields = {
            "strain": self.strain,
            "stress": self.stress,
            "tensor": result.tensor,
            **({} if self.parts.bracket_fault else {"relative_bound": result.relative_bound}),
            **{f"mu_{name}": values for name, values in self.parameters.items()},
        }
        means = dict(cell_means(self.parts.kinematics, self.weights, fields))
        if self.turns is not None:
            axes = np.moveaxis(self.mean(self.turns), 2, 0)
            means |= {f"axis_y{index}": axis for index, axis in enumerate(axes)}
        means |= {f"peak_stress_{phase}": values for phase, values in self.peaks.items()}
        write_functions(path, self.geometry, self.u, means)

    @property
    def _comm(self) -> MPI.Comm:
        return comm_of(self.u.function_space.mesh)

    def _root_integral(self, density: Array) -> float:
        return float(np.sqrt(np.abs(total(self._comm, (self.weights * density).sum()))))


def _energy(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...i,...ij,...j->...", vectors, matrices, vectors)
