"""Full solves of the local problems, which share one reference mesh and one sparsity pattern."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rb_dolfinx.cell.geometry import invert
from rb_dolfinx.cell.lattice import describe_place
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.multiscale.elements import Elements
from rb_dolfinx.multiscale.medium import Medium
from rb_dolfinx.multiscale.patch import Patch
from rb_dolfinx.runtime.solver import LinearSolver, default_options, prefers_direct

_ACCURACY = 1e-11
# The share of an element's energy that round-off may change.
_DRIFT = 1e-4
_SPOILED = (
    "Round-off spoils the local problem {}: the medium's contrast, or an element's stretch, is too "
    "large. Lower the conductivity of its best conductor."
)
# Small problems are solved together, as the blocks of one matrix with about this many fine cells.
_BATCH_CELLS = 2**14
# PETSc's own factorization is the fastest up to these many unknowns, once the pattern is known.
_SMALL = {2: 15_000, 3: 500}
# A pore's pivots are as small as its conductivity, and do no harm.
_ANY_PIVOT = {"pc_factor_zeropivot": "1e-300"}


class LocalProblems:
    """div A (e + ∇w) = 0 on each element's patch, with w = 0 on its boundary. Not collective.

    All is in the reference coordinates, and the first axis runs over some elements.

    Attributes:
        batch: How many elements to solve at once.
    """

    def __init__(self, medium: Medium, elements: Elements, patch: Patch) -> None:
        self.medium, self.elements, self.patch = medium, elements, patch
        self._options = _options(patch, medium.symmetric)
        direct = self._options["ksp_type"] == "preonly"
        self.batch = max(1, _BATCH_CELLS // patch.cells) if direct else 1
        self._systems: dict[int, _Blocks] = {}
        self._sites = np.empty(0, int), np.empty(0)

    def batches(self, members: np.ndarray) -> list[np.ndarray]:
        """Some elements in groups to solve at once, with translates side by side."""
        members = members[np.argsort(self.elements.shapes[members], kind="stable")]
        return [members[k : k + self.batch] for k in range(0, len(members), self.batch)]

    def sites(self, members: np.ndarray) -> Array:
        """The medium's sites at the centres of the fine cells. The last are kept."""
        shapes, index = np.unique(self.elements.shapes[members], return_inverse=True)
        if not np.array_equal(shapes, self._sites[0]):
            offsets = self.patch.centres @ self.elements.edges[shapes]
            self._sites = shapes, self.medium.sites(offsets)
        return self._sites[1] if len(shapes) == 1 else self._sites[1][:, index]

    def patterns(self, members: np.ndarray) -> tuple[Array, Array]:
        """The medium's patterns, and those of its inverse."""
        frames = self.elements.frames[self.elements.shapes[members], None]
        inverses, (direct, inverse) = invert(frames)[0], self.medium.patterns
        return inverses @ direct @ inverses.mT, frames.mT @ inverse @ frames

    def coefficients(self, members: np.ndarray) -> Array:
        """The conductivity, in the axes ``(elements, dim, dim, cells)``."""
        weights = self.medium.weights(self.elements.origins[members], self.sites(members))
        return np.einsum("mcij,cms->mijs", self.patterns(members)[0], weights, order="C")

    def correctors(self, coefficients: Array, fluxes: Array) -> Array:
        """For each of an element's fields f, the unknowns of w with div(f + A ∇w) = 0."""
        loads = self.patch.work(fluxes)
        if not self.patch.unknowns:
            return loads
        count = 1 << (len(loads) - 1).bit_length()  # few sizes, since each is analysed anew
        count = min(count, self.batch)
        if count not in self._systems:
            self._systems[count] = _Blocks(self.patch, count, self._options)
        try:
            return -self._systems[count].solve(coefficients, loads)
        except SolverError as error:
            raise SolverError(_SPOILED.format("of an element")) from error

    def states(self, coefficients: Array) -> tuple[Array, Array]:
        """The unknowns of w, and the field e + ∇w, for each unit vector e."""
        correctors = self.correctors(coefficients, coefficients.swapaxes(1, 2))
        return correctors, self.patch.gradient(correctors) + np.eye(self.patch.dim)[..., None]

    def tensors(self, members: np.ndarray) -> Array:
        """⟨A (I + ∇w)⟩ ⟨I + ∇w⟩⁻¹, with both means over the element."""
        coefficients = self.coefficients(members)
        states = self.states(coefficients)[1]
        return self.quotients(members, states, np.einsum("mijs,mljs->mlis", coefficients, states))

    def quotients(self, members: np.ndarray, states: Array, fluxes: Array) -> Array:
        """The tensors from the fields e + ∇w and their fluxes, unless those are out of balance."""
        # A balanced flux does no work on ∇w. A small residual does not show that at high contrast.
        densities = np.einsum("mlis,mlis->mls", states, fluxes)
        drifts = densities.sum(axis=2) - np.einsum("mlls->ml", fluxes)
        if (lost := ~(np.abs(drifts) <= _DRIFT * (densities @ self.patch.inner)).all(axis=1)).any():
            place = describe_place(self.elements.origins[members[lost.argmax()]])
            raise SolverError(_SPOILED.format(f"of the element at {place}"))
        return self.patch.mean(fluxes).mT @ invert(self.patch.mean(states).mT)[0]


class _Blocks:
    """A block-diagonal matrix whose entries change, and its solver."""

    def __init__(self, patch: Patch, count: int, options: dict[str, Any]) -> None:
        starts, columns, self._assembly = patch.stiffness
        self._entries, blocks = np.ones((count, len(columns))), np.arange(count)[:, None]
        starts = np.r_[0, (starts[1:] + len(columns) * blocks).ravel()].astype(PETSc.IntType)
        columns = (columns + patch.unknowns * blocks).ravel().astype(PETSc.IntType)
        self._loads = np.zeros((count, patch.unknowns))
        self._matrix = PETSc.Mat().createAIJWithArrays(
            (self._loads.size,) * 2, (starts, columns, self._entries.ravel()), comm=MPI.COMM_SELF
        )
        self._solver = LinearSolver(MPI.COMM_SELF, options | _ANY_PIVOT)

    def solve(self, coefficients: Array, loads: Array) -> Array:
        """The solutions for the loads ``(elements, loads, unknowns)``."""
        count = len(loads)
        for entries, coefficient in zip(self._entries, coefficients, strict=False):
            entries[:] = self._assembly @ coefficient.ravel()
        scales = self._entries[:count].max(axis=1, keepdims=True)  # PETSc's pivots have no units
        self._entries[:count] /= scales
        self._entries[count:], self._loads[count:] = self._entries[0], 0.0
        self._matrix.assemble()
        self._solver.set_matrix(self._matrix)
        solutions = np.empty_like(loads)
        for load in range(loads.shape[1]):
            self._loads[:count] = loads[:, load] / scales
            solution = self._solver.solve(self._loads.ravel(), _ACCURACY)
            solutions[:, load] = solution.reshape(self._loads.shape)[:count]
        return solutions


def _options(patch: Patch, symmetric: bool) -> dict[str, Any]:
    if patch.unknowns <= _SMALL[patch.dim]:
        method = "cholesky" if symmetric else "lu"
        return {"ksp_type": "preonly", "pc_type": method, "pc_factor_mat_ordering_type": "nd"}
    if patch.dim == 3 and symmetric:  # a patch is too few cells wide to repay multigrid's set-up
        return {"ksp_type": "cg", "pc_type": "icc"}
    direct = prefers_direct(patch.dim, patch.unknowns, None)
    return default_options(
        MPI.COMM_SELF, patch.dim, patch.unknowns, direct=direct, symmetric=symmetric
    )
