"""The finite elements of a mesh, as a `Discretization`."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

import dolfinx
import numpy as np
from petsc4py import PETSc

from rb_dolfinx.cell.boundary import LoadClass, stream_class
from rb_dolfinx.cell.builder import original_cells
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.discretization import FullModel, sum_round_off
from rb_dolfinx.fullorder.mesh.exactness import exact_obstacle
from rb_dolfinx.fullorder.mesh.fields import joined_fields, physical_correctors
from rb_dolfinx.fullorder.mesh.fingerprint import mesh_fingerprint
from rb_dolfinx.fullorder.mesh.fluxes import QuadratureFluxes
from rb_dolfinx.fullorder.mesh.footprint import (
    require_room_for_facets,
    require_room_to_solve,
    require_room_to_train,
)
from rb_dolfinx.fullorder.mesh.forms import Forms
from rb_dolfinx.fullorder.mesh.matrices import TermMatrices
from rb_dolfinx.fullorder.mesh.raviart_thomas import FacetFluxes, HybridProblem, RaviartThomas
from rb_dolfinx.fullorder.mesh.streams import QUARTER_TURN, StreamFluxes, stream_field
from rb_dolfinx.fullorder.mesh.system import MatrixSystem
from rb_dolfinx.fullorder.terms import AffineSum, Field
from rb_dolfinx.online.fields import LazyFields
from rb_dolfinx.runtime.layout import Layout
from rb_dolfinx.runtime.parallel import total
from rb_dolfinx.runtime.solver import Options

# The tensor is an energy, so its error is the square of this, unless it is not symmetric.
_SOLVER_ACCURACY = {True: 1e-9, False: 1e-12}


class MeshDiscretization:
    """Assembled matrices, solved by a factorization or by multigrid."""

    name: ClassVar[str] = "mesh"

    def __init__(
        self, coefficient: Coefficient, load_class: LoadClass, options: Options | None
    ) -> None:
        require_room_to_solve(
            coefficient.domain, coefficient.kinematics, coefficient.degree, options
        )
        self.load_class = load_class
        self.coefficient, self.comm, self.options = coefficient, coefficient.domain.comm, options
        self.forms = Forms(coefficient, load_class)
        self.loads = self.forms.loads
        self.length = self.forms.space.local_size
        self.round_off = sum_round_off(coefficient.quadrature.count)
        self._system: MatrixSystem | None = None

    def solve(self, mu: Values, tol: float | None = None) -> tuple[Array, Array]:
        matrix = self.coefficient.matrix
        preassembled = isinstance(matrix, AffineSum) and len(self.coefficient.ranges) > 0
        theta = self._own_terms.affine.weights(mu) if preassembled else None
        return self._solve(matrix.at(mu), theta, tol)

    def system(self, field: Field, solves: int) -> MatrixSystem:
        matrix = self.forms.matrix(field)
        return MatrixSystem(self.forms, matrix, self.options, solves=solves, symmetric=True)

    def assemble(self, affine: AffineSum) -> TermMatrices:
        own = affine is self.coefficient.matrix
        # The copy shares the matrices, while the system that training sets up goes with it.
        return copy.copy(self._own_terms) if own else TermMatrices(self.forms, affine, self.options)

    def load(self, field: Field, state: Array) -> Array:
        return self.forms.load(field, state)

    def white_noise(self, field: Field, random: np.random.Generator) -> Iterator[Array]:
        quadrature, size = self.coefficient.quadrature, len(self.coefficient.measure)
        roots = {region: _square_roots(a[..., :size, :size]) for region, a in field.items()}
        density = 1 / np.sqrt(quadrature.weights[..., None])
        while True:
            noise = density * random.standard_normal((*quadrature.weights.shape, size))
            yield self.forms.divergence(quadrature.apply(roots, noise))

    def energies(self, field: Field, correctors: Array, states: Array) -> Array:
        # Summing energy densities avoids the cancellation in mean - Fᵀ K⁻¹ F at high contrast.
        quadrature = self.coefficient.quadrature
        whole = [self.forms.state(*pair) for pair in zip(correctors, states, strict=True)]
        fluxes = (quadrature.weighted(quadrature.apply(field, s), overwrite=True) for s in whole)
        energy = total(self.comm, [[flux @ s.ravel() for s in whole] for flux in fluxes]).T
        return (energy + energy.T) / 2 if self.coefficient.symmetric else energy

    def fluxes(self, full: FullModel) -> QuadratureFluxes:
        return QuadratureFluxes(full, self.forms)

    def exact_fluxes(self, full: FullModel) -> QuadratureFluxes:
        if not self._has_streams:
            return FacetFluxes(full, self._raviart_thomas)
        return StreamFluxes(full, self.forms, self._streams().forms, self.options)

    def exact_obstacle(self) -> str | None:
        return self._exact_obstacle

    def exact_lower(self, mu: Values, correctors: Array) -> Array:
        assert self.coefficient.inverse is not None
        inverse = self.coefficient.inverse.at(mu)
        if not self._has_streams:
            problem = HybridProblem(self._raviart_thomas, self.coefficient.matrix.at(mu), inverse)
            return problem.lower(correctors, self.loads)
        streams = self._streams()
        dual = streams._solve(stream_field(inverse), None)[1]
        dual = dual + 100 * self.round_off * np.diag(dual.diagonal())
        turn = self.loads @ QUARTER_TURN @ streams.loads.T
        return turn @ np.linalg.inv(dual) @ turn.T

    def require_room_to_train(self) -> None:
        require_room_to_train(self.coefficient, self.options)

    def layout(self) -> Layout:
        """Each free node goes by its last appearance in the list of the input cells' nodes."""
        space, cells = self.forms.space, original_cells(self.coefficient.domain.meshed.mesh)
        keys, per_cell = dolfinx.la.vector(space.functions.dofmap.index_map), space.dofs.shape[1]
        np.maximum.at(keys.array, space.dofs, per_cell * cells[:, None] + np.arange(per_cell))
        keys.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
        return Layout(self.comm, keys.array[space.free].astype(np.int64), space.components)

    def fingerprint(self, probes: Sequence[Values]) -> tuple[dict[str, Any], dict[str, Array]]:
        return mesh_fingerprint(self.coefficient, self.load_class, probes)

    def fields(self, basis: Array) -> LazyFields:
        join = partial(joined_fields, self.coefficient, self.load_class, basis)
        # Any one rank may save or pickle a model, so in parallel the parts are joined at once.
        return LazyFields(join() if self.comm.size > 1 else join)

    def functions(self, mu: Values, correctors: Array) -> list[dolfinx.fem.Function]:
        return physical_correctors(self.coefficient, self.load_class, mu, correctors)

    def _solve(
        self, field: Field, theta: Array | None, tol: float | None = None
    ) -> tuple[Array, Array]:
        """With ``theta``, from the preassembled terms. A kept system keeps its ordering."""
        if self._system is None:
            self._system = MatrixSystem(self.forms, self.forms.matrix(field), self.options)
        elif theta is None:
            self._system.assemble(field)
        else:
            self._own_terms.combine(theta, self._system)
        if theta is None:
            loads = [self.forms.load(field, state) for state in self.loads]
        else:
            loads = [self._own_terms.combined_load(theta, k) for k in range(len(self.loads))]
        correctors = np.array(
            [self._corrector(field, *pair, tol) for pair in zip(self.loads, loads, strict=True)]
        )
        return correctors, self.energies(field, correctors, self.loads)

    def _corrector(self, field: Field, state: Array, load: Array, tol: float | None) -> Array:
        """A solver's tolerance refers to the corrector's energy, which may dwarf the tensor."""
        system = self._system
        symmetric = self.coefficient.symmetric and not self.coefficient.inner_phases
        assert system is not None
        finest = _SOLVER_ACCURACY[symmetric]
        wanted = 0.0 if tol is None or system.direct else np.sqrt(tol) if symmetric else tol / 100
        corrector = system.solve(-load, float(np.clip(wanted, finest, 0.1)))
        if wanted <= finest and not system.overridden:
            return corrector
        mean = state @ self.coefficient.quadrature.mean(field, len(state)) @ state

        def negligible(corrector: Array) -> float:
            own = system.energy(corrector)
            whole = mean + float(total(self.comm, load @ corrector))
            return float(max(wanted**2 * whole, finest**2 * own))

        return system.refined(corrector, -load, negligible)

    @cached_property
    def _exact_obstacle(self) -> str | None:
        return exact_obstacle(self.coefficient)

    @property
    def _has_streams(self) -> bool:
        """Stream functions share the space of the correctors, and so its degree and its solver."""
        return self.coefficient.domain.dim == 2 and not self.coefficient.domain.has_holes

    @cached_property
    def _raviart_thomas(self) -> RaviartThomas:
        require_room_for_facets(self.coefficient, self.options)
        return RaviartThomas(self.forms)

    def _streams(self) -> MeshDiscretization:
        """The discretization of the stream functions."""
        coefficient = self.coefficient
        other = stream_class(coefficient.domain.boundary, coefficient.kinematics, self.load_class)
        if other == self.load_class:
            return self
        return MeshDiscretization(coefficient, other, self.options)

    @cached_property
    def _own_terms(self) -> TermMatrices:
        assert isinstance(self.coefficient.matrix, AffineSum)
        return TermMatrices(self.forms, self.coefficient.matrix, self.options)


def _square_roots(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    values[values < 1e-12 * values[..., -1:]] = 0
    return vectors * np.sqrt(values)[..., None, :]
