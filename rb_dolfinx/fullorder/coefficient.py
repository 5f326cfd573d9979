"""What a physics hands to the solvers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.shape import Motion
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.names import COORDINATES
from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.formulas.formula import ONE, Formula
from rb_dolfinx.formulas.products import combination
from rb_dolfinx.formulas.weights import Guard
from rb_dolfinx.fullorder.stretching import Stretching
from rb_dolfinx.fullorder.terms import AffineSum, FormulaField, Quadrature
from rb_dolfinx.fullorder.volumes import volume_polynomials
from rb_dolfinx.online.averages import Averages
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.runtime.parallel import largest

VOID_ADVICE = "Leave empty space out of the mesh: pass its phase as `void` when you make the cell."


@dataclass(frozen=True)
class Law:
    """The material law in the physical cell. `CellFields` describes its parts.

    Without ``rows``, each phase has a row of its own.
    """

    weights: Sequence[Formula]
    matrices: Array
    rows: np.ndarray | None = None
    across: Array | None = None


@dataclass(frozen=True)
class Coefficient:
    """The coefficient Â(μ, y) on the reference cell.

    It acts on a *state*: `measure` times the gradient, followed by the temperature change if
    there is one. The energy density is state · Â state.

    Attributes:
        whole_gradient: Whether the state holds the whole gradient, as a shape map needs, and not
            just the strain.
        matrix: Â itself.
        inverse: The compliance, bordered by minus the thermal expansion. None where Â has no
            inverse, or has one that does not serve a proof.
        symmetric: Whether Â is symmetric.
        pointwise: Whether Â may vary within an element.
        phasewise: Whether Â is known to be constant in each element.
        by_phase: Whether the regions are the phases, and Â is constant in each.
        guards: Hypotheses in the parameters alone, which each evaluation must check.
        check: Raises `InputError` unless the cell is admissible at one point.
        softness: A formula that follows the stiffness of the softest material.
        korn: A formula c with energy ≥ c ∫|∇u|² for periodic u, where one is proven.
        stretching: The stretch that follows the shape map. Â is that of the cell before it.
        inner_phases: If the cell is oversampled, the phases that the tensor is averaged over.
    """

    domain: Domain
    kinematics: Kinematics
    ranges: Ranges
    degree: int
    make_quadrature: Callable[[], Quadrature]
    matrix: AffineSum | FormulaField
    inverse: AffineSum | FormulaField | None
    law: Law
    symmetric: bool
    pointwise: bool
    check: Callable[[Values], None]
    whole_gradient: bool = False
    phasewise: bool = False
    by_phase: bool = False
    motions: Sequence[Motion] = ()
    guards: Sequence[Guard] = ()
    softness: Formula = ONE
    korn: Formula | None = None
    stretching: Stretching | None = None
    inner_phases: tuple[int, ...] = ()

    @cached_property
    def quadrature(self) -> Quadrature:
        """The mesh's points, sorted by region. For an image, the first use builds the mesh."""
        return self.make_quadrature()

    @property
    def inner_height(self) -> float:
        """The volume of the lattice cell over that of the part that is averaged over."""
        fractions = [self.domain.fractions[phase] for phase in self.inner_phases]
        return 1 / sum(fractions) if fractions else 1.0

    @cached_property
    def inner_density(self) -> Array:
        """A column with the weight of each of the quadrature's cells in an inner mean."""
        inner = np.isin(self.domain.meshed.phases[self.quadrature.cells], self.inner_phases)
        return np.where(inner[:, None], self.inner_height, 0.0)

    @cached_property
    def measure(self) -> Array:
        """From a gradient in the cell to the state. In a section some rows are zero."""
        return self.kinematics.along(self.domain.dim, self._macro_measure)

    @property
    def width(self) -> int:
        """The length of a state."""
        return len(self.measure) + self.kinematics.thermal

    @property
    def definite(self) -> bool:
        """Whether every non-zero value of the measure has energy."""
        return len(self.measure) == self.kinematics.strains

    @property
    def inverse_obstacle(self) -> str | None:
        """Why there is no inverse for the complementary energy, if there is none."""
        if not self.symmetric:
            return "the coefficient is not symmetric"
        if not self.definite:
            return "under a shape map, a stress in equilibrium for one shape is not for another"
        if self.inverse is None:
            return "the inverse of the coefficient is not affine in the parameters"
        return None

    @cached_property
    def averages(self) -> Averages:
        """The volume fractions and the mean conductivity. The first use is collective."""
        products, shares = volume_polynomials(self.domain, self.motions)
        phases, density = np.array([*self.domain.fractions]), None
        counted = np.isin(phases, self.inner_phases or phases)
        if self.inner_phases:
            shares, density = shares * counted[:, None] / shares[counted].sum(), self.inner_density
        law, mean = self.law, np.empty((0, 0), object)
        scalar = self.kinematics.components == 1
        located = any(formula.names.intersection(COORDINATES) for formula in law.weights)
        if scalar and law.rows is None and not located:
            weights = [product * weight for product in products for weight in law.weights]
            mean = combination(weights, np.concatenate(np.tensordot(shares, law.matrices, (0, 0))))
        elif scalar and isinstance(self.matrix, AffineSum) and not self.motions:
            means = [self.quadrature.mean(f, self.width, density) for f in self.matrix.fields]
            mean = combination(self.matrix.formulas, np.array(means))
            if self.stretching:
                mean = self.stretching.load_map.T @ mean @ self.stretching.load_map
        return Averages(phases[counted], products, shares[counted], [*mean.diagonal()])

    @cached_property
    def loads(self) -> Array:
        """The macroscopic state of each load, as rows."""
        kinematics = self.kinematics
        temperature = np.eye(kinematics.loads)[:, kinematics.strains :]
        return np.c_[kinematics.gradients @ self._macro_measure.T, temperature]

    @property
    def _macro_measure(self) -> Array:
        strain = self.kinematics.strain
        return np.eye(strain.shape[1]) if self.whole_gradient else strain


def discretization_degree(domain: MeshDomain, degree: int, varying: bool) -> int:
    """The quadrature degree for a coefficient that is constant in each element, or varies."""
    return domain.geometry.positive_degree(domain.geometry.quadrature_degree(degree) + 2 * varying)


def slope_tolerance(domain: MeshDomain, motion: Motion, slopes: Array) -> Array:
    """How far a motion's slopes may differ and count as equal, for each cell and component.

    It follows each cell's own slopes, so that a thin layer's steep ones blur no others. Where a
    cell hardly moves, the noise is that of a slope which spreads the motion over the lattice.
    """
    comm, own = domain.comm, np.abs(slopes).max(axis=(1, 3))
    spread = largest(comm, np.abs(motion.displacement)) / np.abs(domain.lattice.vectors).max()
    return 1e-10 * np.maximum(own, np.clip(largest(comm, own), spread / 10, 10 * spread))[..., None]
