"""What training and full solves ask of a discretization.

A *vector* is a flat array of this rank's unknowns. A *side* is 0 for the problem and 1 for its
adjoint. Every method is collective, and every integral is an average over the lattice cell.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

from mpi4py import MPI

import dolfinx
import numpy as np

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.core.arrays import EPSILON, Array, Values
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.terms import AffineSum, Field
from rb_dolfinx.online.fields import LazyFields
from rb_dolfinx.runtime.layout import Layout

# The outcome of one step's solves, by name. It is all that a checkpoint holds of the step.
Record = dict[str, np.ndarray]

# The relative error in energy norm to which snapshots are solved.
SNAPSHOT_ACCURACY = 1e-7


class Discretization(Protocol):
    """A cell problem on one space of fields.

    Attributes:
        name: What checkpoints and the log call it.
        load_class: The loads that it serves.
        loads: The macroscopic state of each, as rows.
        length: The number of unknowns on this rank.
        round_off: The relative allowance for an integral, and for the elimination after it.
    """

    name: ClassVar[str]
    coefficient: Coefficient
    load_class: LoadClass
    comm: MPI.Comm
    loads: Array
    length: int
    round_off: float

    def solve(self, mu: Values, tol: float | None = None) -> tuple[Array, Array]:
        """The corrector of each load under the true coefficient, and their energies.

        ``tol`` is the relative error that the energies may have; by default, round-off.
        """

    def system(self, field: Field, solves: int) -> System:
        """The system of a symmetric field, which will serve about ``solves`` loads."""

    def assemble(self, affine: AffineSum) -> Terms:
        """The operators of an affine sum."""

    def load(self, field: Field, state: Array) -> Array:
        """The vector ∫ state(v) · field state, for a uniform state."""

    def white_noise(self, field: Field, random: np.random.Generator) -> Iterator[Array]:
        """Random loads whose covariance is the matrix of a field."""

    def energies(self, field: Field, correctors: Array, states: Array) -> Array:
        """The products of correctors plus uniform states, summed from their energy densities."""

    def fluxes(self, full: FullModel) -> FluxSpace:
        """An empty set of fluxes that are in equilibrium against this space."""

    def exact_fluxes(self, full: FullModel) -> FluxSpace:
        """An empty set of fluxes that are in equilibrium in the continuum."""

    def exact_obstacle(self) -> str | None:
        """Why there are no such fluxes, if there are none."""

    def exact_lower(self, mu: Values, correctors: Array) -> Array:
        """A lower bound of the continuous problem's energies, up to round-off."""

    def require_room_to_train(self) -> None:
        """Refuse training that does not fit in memory even with a small basis."""

    def layout(self) -> Layout:
        """The order of the unknowns in a checkpoint."""

    def fingerprint(self, probes: Sequence[Values]) -> tuple[dict[str, Any], dict[str, Array]]:
        """Settings, and moments of the cell and of the coefficient at some points."""

    def fields(self, basis: Array) -> LazyFields:
        """What a model keeps of a basis. Using it afterwards needs no other rank."""

    def functions(self, mu: Values, correctors: Array) -> list[dolfinx.fem.Function]:
        """The physical correctors on the cell's mesh."""


class System(Protocol):
    """A matrix K, singular by its rigid modes, and solves with loads that do no work on them.

    Attributes:
        direct: Whether K is factorized, so that a solve is exact whatever it is asked.
    """

    direct: bool

    def apply(self, vector: Array, adjoint: bool = False) -> Array:
        """K v."""

    def energy(self, vector: Array) -> float:
        """v · K v."""

    def solve(
        self, load: Array, rtol: float, *, adjoint: bool = False, binding: bool = False
    ) -> Array:
        """A solution of K u = load. The user's options may replace an ``rtol`` not ``binding``."""


class Terms(Protocol):
    """The terms [[K_q, F_q], [G_q, M_q]] of an affine sum. Results have a row for each term.

    Attributes:
        sides: The sides that differ: a symmetric problem has only the first.
    """

    affine: AffineSum
    sides: range

    @property
    def means(self) -> Array:
        """M_q."""

    def images(self, vector: Array, side: int = 0) -> Array:
        """K_q v."""

    def loads(self, load: int, side: int = 0) -> Array:
        """F_q for one load."""

    def combined_load(self, theta: Array, load: int, side: int = 0) -> Array:
        """Σ θ_q F_q for one load."""

    def works(self, vector: Array, side: int = 0) -> Array:
        """v · F_q for each load."""

    def magnitudes(self, vector: Array) -> Array:
        """Σ_k |K_q,kk| v_k², which the round-off in K_q v follows."""

    def system(self, mu: Values, like: System) -> System:
        """The system at one point, until the next call. It may borrow the pattern of another."""


@dataclass(frozen=True)
class Snapshot:
    """The corrector of one load at one point, and the basis functions that it adds.

    Attributes:
        mix: The weight of each load. Only oversampling combines several; ``load`` is the first.
    """

    mu: Values
    load: int
    corrector: Array
    new: Array
    mix: Array | None = None


@dataclass(frozen=True)
class FluxEntries:
    """The integrals of a new flux s, with a row for each term C_q of the inverse coefficient.

    Attributes:
        products: ⟨s_i · C_q s⟩ for every flux so far, the new one last.
        borders: The work of s on each load: its mean under the first term, and -⟨s · α⟩.
        magnitudes: ⟨s · |diag C_q| s⟩, which the round-off follows.
        defects: A bound on |⟨δ · C_q δ⟩|, where s - δ is in exact equilibrium.
    """

    products: Array
    borders: Array
    magnitudes: Array
    defects: Array


class FluxSpace(Protocol):
    """A growing set of fluxes in equilibrium. Its methods are those of a certificate.

    Attributes:
        young_weight: The t of Young's inequality in docs/method.md, in (0, 0.03).
        load_slack: For each load, the share of its mean energy that the defects may cost.
        mean_slack: For each load, what the defects of the means take from the lower bound.
    """

    young_weight: float
    load_slack: Array
    mean_slack: Array

    def prepare(self, snapshot: Snapshot) -> Record:
        """What is new in a snapshot's flux."""

    def verified(self, record: Record) -> Record:
        """Its share of a stored record, with nothing taken on trust."""

    def absorb(self, record: Record) -> list[FluxEntries]:
        """Take in the fluxes of a record."""

    def layouts(self) -> dict[str, Layout]:
        """The order of each of its distributed arrays."""


@dataclass(frozen=True)
class FullModel:
    """A discretization with affine terms, and a reference point whose energy is the inner product.

    Attributes:
        inverse: The affine inverse of the coefficient, where the certificate needs it. Its first
            term has the weight 1.
        interpolation_error: The relative error of those two sums.
        reference_solves: About how many loads the reference system will serve.
        tol: The relative width that training aims at.
    """

    discretization: Discretization
    terms: Terms
    inverse: AffineSum | None
    interpolation_error: float
    reference_solves: int
    tol: float

    @property
    def coefficient(self) -> Coefficient:
        """The true coefficient."""
        return self.discretization.coefficient

    @property
    def heated(self) -> np.ndarray:
        """Whether each load is the temperature, which comes last."""
        loads, kinematics = self.discretization.loads, self.coefficient.kinematics
        return kinematics.thermal & (loads[:, -1] != 0)

    @cached_property
    def centre(self) -> dict[str, np.float64]:
        """The reference point."""
        sampler = Sampler(self.coefficient.ranges)
        return sampler.point(sampler.centre()[0])

    @cached_property
    def field(self) -> Field:
        """The symmetric part of the true coefficient at the reference point."""
        field = self.coefficient.matrix.at(self.centre)
        return {region: (a + a.swapaxes(2, 3)) / 2 for region, a in field.items()}

    @cached_property
    def reference(self) -> System:
        """The system of `field`."""
        return self.discretization.system(self.field, self.reference_solves)


def sum_round_off(count: int) -> float:
    """The relative allowance for a sum over ``count`` points, and for the elimination after it."""
    return float(EPSILON * (64 + np.sqrt(count)))


def largest_contrast(full: FullModel, contrasts: Array) -> float:
    """About the largest λ of docs/method.md, from a bound ρ for each term of the inverse."""
    assert full.inverse is not None
    sampler = Sampler(full.coefficient.ranges)
    batch = sampler.batch(sampler.survey(64))
    weights = Program(full.inverse.formulas)(batch.values, batch.shape)
    return float(np.clip((contrasts @ np.abs(weights)).max(), 10, 1e10))
