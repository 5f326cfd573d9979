"""Approximate solves for the potentials on the facets of a `Network`."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rb_dolfinx.cell.geometry import tabulate
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.fullorder.mesh.forms import Forms
from rb_dolfinx.fullorder.mesh.network import Network
from rb_dolfinx.runtime.logs import log
from rb_dolfinx.runtime.parallel import largest, total
from rb_dolfinx.runtime.solver import (
    Settings,
    default_options,
    matrix_from_rows,
    multiply,
    prefers_direct,
)

_MAX_ITERATIONS = 1000
# Tetrahedra have twelve facets to a vertex, so a first coarsening to those saves most set-up.
_THROUGH_VERTICES = {
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "pc_mg_galerkin": "both",
    "mg_coarse_ksp_type": "preonly",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


class FacetSolver:
    """The system that makes the flows of two neighbours agree.

    No bound rests on its accuracy, so it stops early rather than fail.

    Args:
        centres: Those of the reference element's facets.
    """

    def __init__(self, forms: Forms, network: Network, centres: Array) -> None:
        domain = forms.coefficient.domain
        self._comm, self._network = domain.comm, network
        numbers, local = network.numbers.astype(PETSc.IntType), int(network.leading.sum())
        self._size = size = int(total(self._comm, local))
        free = numbers.ravel() >= 0
        rows = (np.ones(free.sum()), numbers.ravel()[free], np.r_[0, free.cumsum()])
        ports = scipy.sparse.csr_array(rows, shape=(numbers.size, size))
        self._to_ports = matrix_from_rows(self._comm, ports, local, 1)
        self._numbers, neighbours = numbers, 2 * numbers.shape[1] - 1  # two elements to a facet
        sizes, room = [(local, size)] * 2, (min(neighbours, local), min(neighbours, size - local))
        self._matrix = PETSc.Mat().createAIJ(sizes, nnz=room, comm=self._comm)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)

        direct = prefers_direct(domain.dim, size, None)
        options = default_options(self._comm, domain.dim, size, direct=direct, symmetric=True)
        if not direct:
            options |= {"ksp_norm_type": "natural", "ksp_max_it": _MAX_ITERATIONS}
        if two_levels := not direct and domain.cell_type == "tetrahedron":
            options |= {f"mg_coarse_{k}": v for k, v in options.items() if k.startswith("pc_")}
            options |= _THROUGH_VERTICES
        self._ksp = PETSc.KSP().create(self._comm)
        self._settings = Settings(self._ksp, options, None)
        if two_levels:
            self._ksp.getPC().setMGInterpolation(1, _from_vertices(forms, network, centres))

    def set_conductances(self, conductances: Array) -> None:
        """Assemble the elements' matrices, with a spring on each part that would float."""
        self._scale = float(largest(self._comm, conductances))
        values = conductances / self._scale
        values[self._network.anchors, 0, 0] *= 2
        self._matrix.zeroEntries()
        self._matrix.setValuesRCV(self._numbers, self._numbers, values, PETSc.InsertMode.ADD)
        self._matrix.assemble()
        self._ksp.setOperators(self._matrix)

    def solve(self, flow: Array, rtol: float) -> Array:
        """The potential at each port whose flow has the same jumps as this one."""
        solution, load = self._matrix.createVecs()
        load.array[:] = multiply(self._to_ports, flow.ravel() / self._scale, transpose=True)
        if not (norm := load.norm(PETSc.NormType.INFINITY)):
            return np.zeros_like(flow)
        load.scale(1 / norm)
        self._ksp.setTolerances(rtol=rtol)
        try:
            with self._settings.active():
                self._ksp.solve(load, solution)
        except PETSc.Error as error:
            raise SolverError(f"PETSc failed to solve for the exact bracket: {error}") from error
        steps = self._ksp.getIterationNumber()
        log(self._comm, "%d facets: %d iteration(s) to %.0e", self._size, steps, rtol, detail=True)
        if not np.isfinite(solution.norm()):
            raise SolverError("The solve for the exact bracket broke down, at this contrast.")
        return norm * multiply(self._to_ports, solution.array_r).reshape(flow.shape)


def _from_vertices(forms: Forms, network: Network, centres: Array) -> PETSc.Mat:
    """The values of the continuous linear fields at the centres of the facets."""
    domain, cells = forms.coefficient.domain.meshed, forms.coefficient.quadrature.cells
    space = domain.space(1, 1)
    index_map, (owners, facets) = space.functions.dofmap.index_map, np.nonzero(network.leading)
    table = tabulate(domain.cell_type, 1, centres)[0]
    corners = np.nonzero(table > 0.1)[1].reshape(len(table), -1)
    nodes = index_map.local_to_global(space.dofs[cells[owners, None], corners[facets]].ravel())
    count = corners.shape[1]
    rows = (np.full(len(nodes), 1 / count), nodes, count * np.arange(len(owners) + 1))
    values = scipy.sparse.csr_array(rows, shape=(len(owners), index_map.size_global))
    return matrix_from_rows(domain.comm, values, index_map.size_local, 1) @ space.prolongation
