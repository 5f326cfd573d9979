"""The trilinear elements of an image, as a `Discretization` that stores no matrix."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, ClassVar

import dolfinx
import numpy as np

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import CertificateError
from rb_dolfinx.core.sampling import irregular
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.discretization import Discretization, FluxSpace, FullModel, sum_round_off
from rb_dolfinx.fullorder.terms import AffineSum, Field
from rb_dolfinx.fullorder.voxels.exact.fluxes import SplineFluxes
from rb_dolfinx.fullorder.voxels.exact.lower import lower_bound
from rb_dolfinx.fullorder.voxels.exact.splines import Splines, spline_obstacle
from rb_dolfinx.fullorder.voxels.fields import voxel_fields, voxel_functions
from rb_dolfinx.fullorder.voxels.fluxes import GeneratedFluxes
from rb_dolfinx.fullorder.voxels.grid import Grid
from rb_dolfinx.fullorder.voxels.space import VoxelSpace
from rb_dolfinx.fullorder.voxels.system import VoxelSystem
from rb_dolfinx.fullorder.voxels.terms import VoxelTerms
from rb_dolfinx.online.fields import LazyFields
from rb_dolfinx.runtime.layout import Layout
from rb_dolfinx.runtime.logs import log, solve_progress
from rb_dolfinx.runtime.memory import require_memory

# The default relative error of an energy, which is about what its round-off allows.
_FULL_ACCURACY = 1e-14
# Besides the correctors, in vectors: those of conjugate gradients, and of the transforms.
_SOLVER_VECTORS = 6.5
# Besides the fluxes that are kept, in fluxes: the slope, the direction, and their weights.
_DESCENT_FLUXES = 3.5


class VoxelDiscretization:
    """The element matrix of each phase, applied in C and solved by conjugate gradients."""

    name: ClassVar[str] = "voxels"

    def __init__(self, coefficient: Coefficient, load_class: LoadClass, grid: Grid) -> None:
        self.coefficient, self.load_class, self.comm = coefficient, load_class, grid.comm
        self.space = VoxelSpace(coefficient, grid, load_class)
        self.loads, self.length = self.space.loads, grid.length
        self.round_off = sum_round_off(coefficient.domain.size * 2**grid.dim)

    def solve(self, mu: Values, tol: float | None = None) -> tuple[Array, Array]:
        field, tol = self.coefficient.matrix.at(mu), tol or _FULL_ACCURACY
        material = self.space.material(field)
        system, means = self.space.system(material), self.space.means(material).diagonal()
        # A direction that carries nothing must come out as zero, whatever the tolerance.
        zero = _FULL_ACCURACY * system.inverse.least / system.inverse.most
        correctors = np.empty((len(self.loads), self.length))
        with solve_progress(self.comm, len(self.loads)) as watcher:
            for index, (state, mean) in enumerate(zip(self.loads, means, strict=True)):
                if (relaxed := self.space.stress_free(state)) is not None:
                    correctors[index] = relaxed
                    continue

                def allowed(gained: float, mean: float = mean) -> float:
                    return max(tol * (mean - gained), zero * mean)

                found = system.minimize(
                    self.space.load(system.table, -state), allowed, watcher(index)
                )
                correctors[index], load = found.solution, self.load_class.loads[index]
                log(self.comm, "Load %d took %d iterations", load, found.iterations)
                del found
        stressed = self.loads[:, self.space.carried].any(axis=1)
        energies = self.energies(field, correctors, self.loads)
        return correctors, np.where(np.outer(stressed, stressed), energies, 0.0)

    def system(self, field: Field, solves: int) -> VoxelSystem:
        return self.space.system(self.space.material(field))

    def assemble(self, affine: AffineSum) -> VoxelTerms:
        return VoxelTerms(self.space, affine)

    def load(self, field: Field, state: Array) -> Array:
        return self.space.load(self.space.stencil.table(self.space.material(field)), state)

    def white_noise(self, field: Field, random: np.random.Generator) -> Iterator[Array]:
        raise CertificateError("An estimated bracket needs the mesh of an image.")

    def energies(self, field: Field, correctors: Array, states: Array) -> Array:
        table, pairs = (
            self.space.stencil.table(self.space.material(field)),
            zip(correctors, states, strict=True),
        )
        energy = np.array([self.space.products(table, *pair, correctors, states) for pair in pairs])
        # Round-off must not take an energy below zero.
        np.fill_diagonal(energy, np.abs(energy.diagonal()))
        return (energy + energy.T) / 2

    def fluxes(self, full: FullModel) -> GeneratedFluxes:
        return GeneratedFluxes(full, self.space)

    def exact_fluxes(self, full: FullModel) -> FluxSpace:
        # Three fluxes of each load, besides what finding one takes.
        self._require_room_for_fluxes(3 * self.coefficient.kinematics.loads, "Training")
        return SplineFluxes(full, self.space)

    def exact_obstacle(self) -> str | None:
        return spline_obstacle(self.coefficient)

    def exact_lower(self, mu: Values, correctors: Array) -> Array:
        assert self.coefficient.inverse is not None
        self._require_room_for_fluxes(len(self.loads), "An exact solve")
        space, field = self.space, self.coefficient.matrix.at(mu)
        energies = self.energies(field, correctors, self.loads)
        return lower_bound(
            Splines(space, self.load_class),
            space.material(self.coefficient.inverse.at(mu)),
            energies.diagonal(),
            energies @ self.loads,
            space.means(space.material(field)).diagonal(),
            self.round_off,
        )

    def _require_room_for_fluxes(self, kept: int, job: str) -> None:
        kinematics = self.coefficient.kinematics
        fluxes = (kept + _DESCENT_FLUXES) * kinematics.strains / kinematics.components
        vectors = max(kept, kinematics.loads) + _SOLVER_VECTORS + fluxes
        require_memory(self.comm, _bytes(self.coefficient, vectors), job)

    def require_room_to_train(self) -> None:
        # A corrector and a flux for each of three snapshots of each load, and the reference.
        vectors = 7 * self.coefficient.kinematics.loads + 2 * _SOLVER_VECTORS
        require_memory(self.comm, _bytes(self.coefficient, vectors), "Training")

    def layout(self) -> Layout:
        return self.space.layout()

    def fingerprint(self, probes: Sequence[Values]) -> tuple[dict[str, Any], dict[str, Array]]:
        domain, strains = self.coefficient.domain, self.coefficient.kinematics.strains
        assert domain.voxels is not None
        regions = domain.voxels.regions
        settings = {"voxels": list(regions.shape), "image checksum": zlib.crc32(regions.data)}
        weights, moments = (
            irregular(np.arange(len(domain.fractions))),
            {"lattice": domain.voxels.sides},
        )
        for probe, mu in enumerate(probes):
            material = self.space.material(self.coefficient.matrix.at(mu))
            own = material[:, :strains, :strains]
            sizes = np.abs(own).max(axis=(1, 2))
            moments[f"materials {probe}"] = np.tensordot(weights / sizes, own, 1)
            moments[f"contrast {probe}"] = np.array([weights @ np.log(sizes), weights.sum()])
            moments[f"expansion {probe}"] = np.tensordot(
                weights / sizes, material[:, :strains, strains:], 1
            )
        return settings, moments

    def fields(self, basis: Array) -> LazyFields:
        join = partial(voxel_fields, self.space, basis)
        return LazyFields(join() if self.comm.size > 1 else join)

    def functions(self, mu: Values, correctors: Array) -> list[dolfinx.fem.Function]:
        return voxel_functions(self.coefficient.domain, voxel_fields(self.space, correctors))


def voxel_discretizations(
    coefficient: Coefficient, classes: Sequence[LoadClass]
) -> list[Discretization]:
    """One for each class of loads, on one grid."""
    vectors = coefficient.kinematics.loads + _SOLVER_VECTORS
    require_memory(coefficient.domain.comm, _bytes(coefficient, vectors), "A full solve")
    grid = Grid(coefficient.domain, coefficient.kinematics.components)
    return [VoxelDiscretization(coefficient, load_class, grid) for load_class in classes]


def _bytes(coefficient: Coefficient, vectors: float) -> float:
    assert coefficient.domain.voxels is not None
    return coefficient.domain.voxels.regions.size * (
        8 * coefficient.kinematics.components * vectors + 4
    )
