"""Fluxes on an image, each kept as the nodal field that generates it."""

from __future__ import annotations

import math

import numpy as np

from rb_dolfinx.core.arrays import EPSILON, Array, Values
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.fullorder.basis import Basis
from rb_dolfinx.fullorder.discretization import (
    FluxEntries,
    FullModel,
    Record,
    Snapshot,
    largest_contrast,
)
from rb_dolfinx.fullorder.voxels.space import VoxelSpace
from rb_dolfinx.fullorder.voxels.system import VoxelSystem
from rb_dolfinx.fullorder.voxels.terms import VoxelTerms
from rb_dolfinx.runtime.layout import Layout
from rb_dolfinx.runtime.parallel import total

# The shares of the tolerance that Young's inequality, and then the imbalance, may each take.
_SHARE = 0.03
# The least relative distance from equilibrium that solves reach.
_FLOOR = 1e-13
# A flux whose remainder has less than this share of its energy is not new.
_DEPENDENT = 1e-13
# Up to this ratio of the clamped thermal energy to the relaxed one, its slack fits the tolerance.
_MILD_CLAMPING = 5


class GeneratedFluxes:
    """The `FluxSpace` of the snapshots' own fluxes A(μ_i) (state_i + ∇w_i).

    On the quadrature points a flux would take sixteen times the memory of w_i. In exchange the
    fluxes cannot be combined, so they are not orthonormal, and each is balanced by solving for
    w_i accurately enough.
    """

    def __init__(self, full: FullModel, space: VoxelSpace) -> None:
        assert full.inverse is not None and isinstance(full.terms, VoxelTerms)
        self._full, self._space, self._terms = full, space, full.terms
        self._comm, self._strains = space.grid.comm, full.coefficient.kinematics.strains
        self._inverse = np.array([space.material(field) for field in full.inverse.fields])
        self._heated = space.loads[:, self._strains :].any(axis=1)
        self._fields = Basis(self._comm, space.grid.length, lambda vector: vector)
        self._states = np.empty((0, space.loads.shape[1]))
        self._weights = np.empty((0, len(self._terms.materials)))
        self._gram = np.empty((0, 0))
        self._measured: tuple[Array, FluxEntries] | None = None

        own = np.s_[..., : self._strains, : self._strains]
        roots = np.linalg.cholesky(space.material(full.field)[own])
        whitened = roots.swapaxes(1, 2) @ self._inverse[own] @ roots
        self._contrasts = np.abs(whitened).sum(axis=3).max(axis=(1, 2))
        self._at_centre = full.inverse.weights(full.centre)
        self._contrast = largest_contrast(full, self._contrasts)
        least = 300 * _FLOOR * math.sqrt(self._contrast)
        weight = min(_SHARE * full.tol, 3e-4)
        if self._heated.any():
            weight /= max(1.0, self._clamping() / _MILD_CLAMPING)
        self.young_weight = max(weight, least)
        self.load_slack: Array = np.where(self._heated, self.young_weight, 0.0)
        self.mean_slack: Array = np.zeros(1)

    def prepare(self, snapshot: Snapshot) -> Record:
        return self._record(snapshot.corrector.copy(), snapshot.mu, snapshot.load)

    def verified(self, record: Record) -> Record:
        ranges, source = self._full.coefficient.ranges, record.get("flux_source", np.empty(0))
        if len(record.get("fluxes", ())) != 1 or source.shape != (1 + len(ranges),):
            return {}
        mu = {
            n: np.clip(value, *ranges[n])
            for n, value in zip(sorted(ranges), source[1:], strict=True)
        }
        self._full.coefficient.check(mu)
        return self._record(record["fluxes"][0], mu, int(source[0]) % len(self._space.loads))

    def absorb(self, record: Record) -> list[FluxEntries]:
        if "reference" in record:
            self._reference = record["reference"]
        if "fluxes" not in record:
            return []
        assert self._measured is not None and self._measured[0] is record["fluxes"]
        entries, source, self._measured = self._measured[1], record["flux_source"], None
        mu = dict(zip(sorted(self._full.coefficient.ranges), source[1:], strict=True))
        self._fields.extend(record["fluxes"])
        self._states = np.r_[self._states, self._space.loads[None, int(source[0])]]
        self._weights = np.r_[self._weights, self._terms.affine.weights(mu)[None] / record["norm"]]
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1] = self._gram[:, -1] = self._at_centre @ entries.products
        return [entries]

    def layouts(self) -> dict[str, Layout]:
        return {"fluxes": self._space.layout()}

    def _clamping(self) -> float:
        """About the largest ratio of the thermal energy without its corrector to that with it.

        The slack is a share of the first, and the tolerance of the second. A stiff phase that
        expands is held only by the others, so the second is taken with the phases in series.
        """
        sampler, shares = Sampler(self._full.coefficient.ranges), self._space.shares
        strains, ratios = self._strains, [1.0]
        for point in sampler.survey(16):
            material = self._terms.at(sampler.point(point))
            compliances = np.linalg.inv(material[:, :strains, :strains])
            expansions = compliances @ material[:, :strains, strains:]
            in_series = np.linalg.inv(np.tensordot(shares, compliances, 1))
            relaxed = np.einsum("p,pik,ij,pjk->", shares, expansions, in_series, expansions)
            if relaxed > 0:
                ratios.append(shares @ material[:, -1, -1] / relaxed)
        return float(max(ratios))

    def _record(self, field: Array, mu: Values, load: int) -> Record:
        """The flux of a field that is improved until it is balanced, unless it is not new."""
        space, state, material = self._space, self._space.loads[load], self._terms.at(mu)
        to_flux = material[:, : self._strains]
        compliance = np.tensordot(self._at_centre, self._inverse, 1)[
            :, : self._strains, : self._strains
        ]
        energy = to_flux.swapaxes(1, 2) @ compliance @ to_flux
        norm = self._norm(energy, field, state)
        uniform = math.sqrt(abs(state @ np.tensordot(space.shares, energy, 1) @ state))
        # The imbalance η of the i-th flux widens the bracket by about 5 i² λ η² / t.
        aim = self.young_weight / (5 * (len(self._fields) + 3) * math.sqrt(self._contrast))
        aim = max(aim * max(norm, 1e-3 * uniform), _FLOOR * uniform)

        system, reference, previous = self._terms.system(mu), self._full.reference, np.inf
        assert isinstance(reference, VoxelSystem)
        while True:
            residual, stress = space.stencil.residual(system.table, field, state)
            distance = reference.dual_norm(residual) + 64 * EPSILON * uniform
            if distance <= aim or distance > previous / 2:
                break
            field -= system.solve(residual, min(0.3 * aim / distance, 0.03))
            previous = distance
        if previous < np.inf:  # a load that carries nothing has just lost its whole flux
            norm = self._norm(energy, field, state)
        if norm <= 30 * distance:
            return {}

        # The reference correctors make the mean that of the nearest flux in exact equilibrium.
        means = space.loads @ stress + total(self._comm, self._reference @ residual)
        entries = self._entries(field, state, to_flux / norm, means / norm, distance / norm)
        *old, own = self._at_centre @ entries.products
        known = np.linalg.solve(self._gram + _DEPENDENT / 10 * np.eye(len(old)), old) @ old
        if own - known <= _DEPENDENT * own:
            return {}
        source = np.array([load, *(mu[name] for name in sorted(mu))], float)
        self._measured = field[None], entries
        return {"fluxes": self._measured[0], "flux_source": source, "norm": np.array(norm)}

    def _entries(
        self, field: Array, state: Array, to_flux: Array, means: Array, imbalance: float
    ) -> FluxEntries:
        space, strains, count = self._space, self._strains, len(self._inverse)
        products, magnitudes = np.zeros((count, len(self._fields) + 1)), np.zeros(count)
        borders = np.zeros((count, len(space.loads)))
        borders[0, ~self._heated] = means[~self._heated]
        own = field, state, field[None], state[None]
        for term, inverse in enumerate(self._inverse):
            to_strain = inverse[:, :strains, :strains] @ to_flux
            products[term, -1] = self._pair(to_flux.swapaxes(1, 2) @ to_strain, *own)[0]
            for weights, material in zip(self._weights.T, self._terms.materials, strict=True):
                if len(weights):
                    operator = material[:, :, :strains] @ to_strain
                    others = self._fields.vectors, self._states
                    products[term, :-1] += weights * self._pair(operator, field, state, *others)
            diagonal = np.abs(inverse[:, :strains, :strains]) * np.eye(strains)
            operator = to_flux.swapaxes(1, 2) @ diagonal @ to_flux
            # A corrector nearly cancels the uniform state in a stiff phase, but not its round-off.
            uniform = state @ np.tensordot(space.shares, operator, 1) @ state
            magnitudes[term] = abs(self._pair(operator, *own)[0]) + uniform
            if self._heated.any() and inverse[:, strains:].any():
                operator = np.zeros_like(inverse)
                operator[:, strains:] = inverse[:, strains:, :strains] @ to_flux
                borders[term, self._heated] = space.mean_stress(operator, field, state)[-1]
        return FluxEntries(products, borders, magnitudes, self._contrasts * imbalance**2)

    def _norm(self, energy: Array, field: Array, state: Array) -> float:
        return math.sqrt(abs(self._pair(energy, field, state, field[None], state[None])[0]))

    def _pair(
        self, material: Array, field: Array, state: Array, others: Array, states: Array
    ) -> Array:
        if not material.any():
            return np.zeros(len(others))
        return self._space.products(
            self._space.stencil.table(material), field, state, others, states
        )
