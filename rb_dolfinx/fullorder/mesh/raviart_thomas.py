"""Lowest-order Raviart–Thomas fluxes on affine elements, which bound the continuous problem.

They are found in hybrid form, from a potential on each facet. On simplices that is the
Crouzeix–Raviart method. The solver decides how sharp the bound is, and `Network` makes it hold.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rb_dolfinx.cell.geometry import Geometry, invert, tabulate
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.discretization import FullModel, Snapshot, sum_round_off
from rb_dolfinx.fullorder.mesh.facet_solver import FacetSolver
from rb_dolfinx.fullorder.mesh.fluxes import QuadratureFluxes
from rb_dolfinx.fullorder.mesh.forms import Forms
from rb_dolfinx.fullorder.mesh.network import Network
from rb_dolfinx.fullorder.terms import Field, product
from rb_dolfinx.runtime.parallel import total

# The share of the mesh's own gap that balancing may add to a full solve's, and to a snapshot's.
_SOLVE_SHARE, _SNAPSHOT_SHARE = 1e-2, 1e-4


class RaviartThomas:
    """The fluxes that are divergence-free in each element, as flows and on the quadrature."""

    def __init__(self, forms: Forms) -> None:
        coefficient, domain = forms.coefficient, forms.coefficient.domain.meshed
        self.forms, self.quadrature, self.comm = forms, coefficient.quadrature, domain.comm
        cells, dim = self.quadrature.cells, domain.dim
        self.network = Network(domain, cells, forms.load_class.odd)
        geometry = domain.geometry.subset(domain.geometry.cells[cells])
        middle, centres = geometry.vertices.mean(axis=0), geometry.facet_centres
        self._jacobians = geometry.slopes(geometry.points, middle[None])[:, 0].copy()
        sizes = np.abs(invert(self._jacobians)[1]) / domain.lattice.volume
        self._piola = (self._jacobians / sizes[:, None, None])[:, None]
        self._offsets = centres - middle
        self._at_centres = tabulate(geometry.cell_type, coefficient.degree, centres)[0]

        # Orthonormal flows that sum to zero, and their fields on the reference element.
        self._flows = np.linalg.svd(np.ones((1, len(centres))))[2][1:]
        fields = np.tensordot(self._flows, _unit_fields(geometry, self.quadrature.reference), 1)
        weights = geometry.rule(self.quadrature.degree)[1]
        self._masses = np.einsum("p,api,bpj->ijab", weights, fields, fields).reshape(dim**2, -1)
        self._table = self._flows.T @ fields.reshape(len(fields), -1)
        self._fit = np.linalg.pinv(fields.reshape(len(fields), -1)) @ self._flows
        self.shape = (*self.quadrature.weights.shape, dim)
        self.solver = FacetSolver(forms, self.network, centres)
        self._inflows, self._driven = _uniform_inflows(forms)

    def flux(self, flow: Array) -> Array:
        """A flow's field on the quadrature points, by Piola's map."""
        reference = (flow @ self._table).reshape(self.shape)
        return product(self._piola, reference)

    def flow(self, flux: Array) -> Array:
        """The flow whose field is nearest to any values on the quadrature points."""
        reference = product(invert(self._piola)[0], flux)
        return reference.reshape(-1, len(self._fit)) @ self._fit

    def potentials(self, corrector: Array, state: Array) -> Array:
        """A corrector plus a uniform gradient at each port, up to a constant in each element."""
        space = self.forms.space
        nodal = space.expand(corrector).x.array[space.dofs[self.quadrature.cells]]
        uniform = np.einsum("i,cij->cj", state, self._jacobians) @ self._offsets.T
        return (nodal - nodal[:, :1]) @ self._at_centres.T + uniform

    def conductances(self, inverse: Field) -> Array:
        """For each element, the matrix from the potentials at its ports to its flow."""
        metric, size = np.empty_like(self._jacobians), len(self._flows)
        for region, span in enumerate(self.quadrature.regions):
            turned = self._jacobians[span].swapaxes(1, 2)
            metric[span] = turned @ inverse[region][:, 0] @ self._piola[span, 0]
        masses = metric.reshape(-1, len(self._masses)) @ self._masses
        inverses = np.linalg.inv(masses.reshape(-1, size, size)).reshape(-1, size**2)
        return (inverses @ np.kron(self._flows, self._flows)).reshape(-1, size + 1, size + 1)

    def balancer(self, conductances: Array) -> Callable[[Array], Array]:
        """`Network.balancer` for a material. A uniform traction stays one, or becomes one."""
        balanced = self.network.balancer(1 / conductances.diagonal(axis1=1, axis2=2), self._driven)
        if not self.forms.mean:
            return balanced
        gram = total(self.comm, self._inflows @ self._inflows.T)

        def uniform(flow: Array) -> Array:
            stress = np.linalg.solve(gram, total(self.comm, self._inflows @ flow[self._driven]))
            flow = flow.copy()
            flow[self._driven] = stress @ self._inflows
            return balanced(flow)

        return uniform

    def inflow(self, flux: Array) -> Array:
        """The flow through the boundary that a uniform traction prescribes for a flux's mean."""
        flow = np.zeros(self._driven.shape)
        if self.forms.mean:
            mean = total(self.comm, np.tensordot(self.quadrature.weights, flux, 2))
            flow[self._driven] = self.forms.mean.tractions @ mean @ self._inflows
        return flow


class HybridProblem:
    """The search for the best balanced fluxes under one material, given with its inverse."""

    def __init__(self, space: RaviartThomas, field: Field, inverse: Field) -> None:
        self._space, self._field, self._inverse = space, field, inverse
        self._conductances = space.conductances(inverse)
        self._balanced = space.balancer(self._conductances)
        self._round_off = sum_round_off(space.quadrature.count)
        space.solver.set_conductances(self._conductances)

    def flux(self, corrector: Array, state: Array, share: float) -> Array:
        """A balanced flux for a load, starting from its corrector."""
        space, quadrature = self._space, self._space.quadrature
        gradient = space.forms.state(corrector, state)
        stress = quadrature.apply(self._field, gradient)
        inflow, densities = space.inflow(stress), quadrature.weighted(stress)
        upper = total(space.comm, densities @ gradient.ravel())
        noise = self._round_off * (state @ quadrature.mean(self._field, len(state)) @ state)

        potentials = space.potentials(corrector, state)
        flow = np.einsum("cij,cj->ci", self._conductances, potentials)
        best, highest, work = np.zeros(space.shape), 0.0, 0.0
        for rtol in (np.sqrt(share) / 40, 1e-2, 1e-4, 1e-6):
            step = space.solver.solve(flow - inflow, rtol)
            potentials -= step
            work += 2 * np.vdot(inflow, step)
            potentials -= potentials[:, :1].copy()
            flow = np.einsum("cij,cj->ci", self._conductances, potentials)
            flux = space.flux(self._balanced(flow))
            if (bound := self._bounds([flux], state[None])[0, 0]) > highest:
                best, highest = flux, bound
            # No flux of this space gives a bound above the energy of any potentials.
            ceiling = total(space.comm, np.vdot(flow, potentials) + work)
            if ceiling - highest <= share * np.clip(upper - ceiling, 0, 10 * ceiling) + noise:
                break
        return best

    def lower(self, correctors: Array, states: Array) -> Array:
        """A lower bound of the continuous problem's energies, with its round-off taken off."""
        quadrature = self._space.quadrature
        fluxes = [self.flux(*load, _SOLVE_SHARE) for load in zip(correctors, states, strict=True)]
        if self._space.forms.mean:  # their tractions were the mesh's, which are not the best
            energies, works = self._energies(fluxes), states @ self._means(fluxes)
            mixes = np.linalg.lstsq(energies, works.T, rcond=1e-13)[0]
            fluxes = [*np.tensordot(mixes.T, fluxes, 1)]
        diagonal = {region: a * np.eye(a.shape[2]) for region, a in self._inverse.items()}
        squares = [quadrature.weighted(quadrature.apply(diagonal, s)) @ s.ravel() for s in fluxes]
        means = np.abs(states) @ self._means([*map(np.abs, fluxes)])
        magnitudes = total(self._space.comm, squares) + means.sum(axis=0) + means.sum(axis=1)
        return self._bounds(fluxes, states) - 100 * self._round_off * np.diag(magnitudes)

    def _bounds(self, fluxes: list[Array], states: Array) -> Array:
        """2 ⟨s⟩ · ξ − ⟨s · A⁻¹ s⟩ as a matrix, with one flux for each load."""
        half = states @ self._means(fluxes) - self._energies(fluxes) / 2
        return half + half.T

    def _energies(self, fluxes: list[Array]) -> Array:
        quadrature = self._space.quadrature
        strains = (quadrature.weighted(quadrature.apply(self._inverse, s)) for s in fluxes)
        return total(self._space.comm, [[e @ s.ravel() for s in fluxes] for e in strains])

    def _means(self, fluxes: list[Array]) -> Array:
        weights = self._space.quadrature.weights
        return total(self._space.comm, [np.tensordot(weights, s, 2) for s in fluxes]).T


class FacetFluxes(QuadratureFluxes):
    """Balanced Raviart–Thomas fluxes, for training."""

    def __init__(self, full: FullModel, space: RaviartThomas) -> None:
        super().__init__(full, space.forms)
        self._space = space
        self._balanced = space.balancer(space.conductances(self.inverse.at(full.centre)))

    def flux(self, snapshot: Snapshot) -> Array:
        """The best such flux for the snapshot's load."""
        full, mu = self.full, snapshot.mu
        problem = HybridProblem(self._space, full.terms.affine.at(mu), self.inverse.at(mu))
        state = full.discretization.loads[snapshot.load]
        return problem.flux(snapshot.corrector, state, _SNAPSHOT_SHARE)

    def equilibrated(self, flux: Array, expected: float) -> tuple[Array, float]:
        """A balanced flux close to any field. That takes no solve."""
        # The second pass mends the round-off of a first that had much to do.
        balanced = self._space.flux(self._balanced(self._balanced(self._space.flow(flux))))
        distance = self.basis.norm((balanced - flux).ravel())
        return flux if distance <= self.full.discretization.round_off / 4 else balanced, 0.0


def _uniform_inflows(forms: Forms) -> tuple[Array, np.ndarray]:
    """The flow of each uniform traction through the ports on the boundary, and those ports."""
    domain, cells = forms.coefficient.domain.meshed, forms.coefficient.quadrature.cells
    geometry, outer = domain.geometry, (domain.surface.cells, domain.surface.facets)
    driven = np.zeros((len(geometry.cells), len(geometry.facets)), bool)
    if not forms.mean:
        return np.zeros((0, 0)), driven[cells]
    normals = np.zeros((*driven.shape, domain.dim))
    driven[outer], normals[outer] = True, geometry.normal_moments(*outer, 1).sum(axis=1)
    inflows = forms.mean.tractions @ normals[cells][driven[cells]].T / domain.lattice.volume
    return inflows, driven[cells]


def _unit_fields(geometry: Geometry, points: Array) -> Array:
    """For each facet of the reference element, the field that sends 1 through it and no other."""
    if geometry.is_simplex:  # facet k lies opposite vertex k, and the volume is 1 / dim!
        return (geometry.dim - 1) * (points - geometry.vertices[:, None])
    centres = geometry.facet_centres[:, None]
    return (centres != 0.5) * (points - (1 - centres))
