"""A linear material in terms of formulas, whatever the physics."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.names import COORDINATES
from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.core.units import refuse_units
from rb_dolfinx.formulas.formula import Formula, substitute
from rb_dolfinx.formulas.intervals import unproven
from rb_dolfinx.formulas.parser import parse, scope_of
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.formulas.weights import Guard
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.algebra import Matrix, Terms
from rb_dolfinx.physics.inverse import inverse_error, invert
from rb_dolfinx.runtime.parallel import joined

Scope = Mapping[str, Formula]

_INVERSE_ERROR = 1e-12


@dataclass(frozen=True)
class Material:
    """stress = (Σ formula × matrix) (strain - expansion ΔT).

    Attributes:
        terms: The stiffness.
        size: Its order.
        expansion: The strain per unit of temperature, if there is one.
        conditions: Formulas that must be positive, besides the stiffness being definite.
        inverse: The compliance, if it is known. The conditions must then imply definiteness.
        rules: Some of the conditions in the user's words. Each presumes those before it.
        across: Of a solid in a plane, the stresses zz, yz and xz from the strain and the
            temperature, if they are known. Only the law in the physical cell reads them.
    """

    terms: Terms
    size: int
    expansion: Sequence[Formula] | None = None
    conditions: Sequence[Formula] = ()
    inverse: Terms | None = None
    rules: Sequence[Guard] = ()
    across: Terms | None = None

    @classmethod
    def of(cls, matrix: Matrix, *, meant_symmetric: bool = False) -> Material:
        """The material with this matrix. Asymmetry at the level of round-off is dropped.

        More passes for round-off if it is ``meant_symmetric``, where a skew part has no meaning.
        """
        terms = algebra.split(matrix)
        if all(nearly_symmetric(a, meant_symmetric) for a in terms.values()):
            terms = {formula: (a + a.T) / 2 for formula, a in terms.items()}
        return cls(terms, len(matrix))

    @property
    def symmetric(self) -> bool:
        """Whether the stiffness is symmetric."""
        return all(np.array_equal(matrix, matrix.T) for matrix in self.terms.values())

    @property
    def formulas(self) -> list[Formula]:
        """Every formula in the law and its conditions."""
        return [*self.terms, *(self.expansion or ()), *self.conditions]

    @property
    def compliance(self) -> Terms:
        """The inverse of the stiffness' symmetric part."""
        return self._inverse[0]

    @property
    def positive(self) -> list[Formula]:
        """Formulas that are all positive just if the material is admissible."""
        return [*self._inverse[1], *self.conditions]

    def softness(self, norm: np.ndarray) -> Formula:
        """A lower bound of strain · stress / (strain · norm strain), for a diagonal ``norm``."""
        root = np.sqrt(norm)
        scaled = {formula: root @ matrix @ root for formula, matrix in self.compliance.items()}
        return 1 / algebra.largest_eigenvalue(algebra.join(scaled, root.shape))

    def substituted(self, values: Scope) -> Material:
        """The material with some variables replaced."""
        if all(formula.names.isdisjoint(values) for formula in self.formulas):
            return self  # which keeps its inverse

        def placed(terms: Terms) -> Terms:
            return algebra.merge(zip(substitute(list(terms), values), terms.values(), strict=True))

        return replace(
            self,
            terms=placed(self.terms),
            inverse=self.inverse and placed(self.inverse),
            expansion=self.expansion and substitute(self.expansion, values),
            conditions=substitute(self.conditions, values),
        )

    def check_rules(self, ranges: Ranges) -> None:
        """Raise for the first rule on the parameters that fails somewhere in their range."""
        for rule in self.rules:
            if rule.formula.names.isdisjoint(COORDINATES):
                unproven([rule], ranges)

    def check_inverse(self, values: Values, count: int) -> None:
        """Raise unless the compliance, on which certificates rest, is accurate at some points."""
        if not self.compliance:  # singular, which its guards report
            return
        admissible = (Program(self.positive)(values, (count,)) > 0).all(axis=0)
        admissible &= np.isfinite(Program(self.terms)(values, (count,))).all(axis=0)
        error = inverse_error(self._symmetric_terms, self.compliance, values, count)
        if not (error[admissible] <= _INVERSE_ERROR).all():
            raise InputError(
                "Its matrix cannot be inverted accurately: it is nearly singular, or products of "
                "its entries leave the range of floating-point numbers."
            )

    @property
    def _symmetric_terms(self) -> Terms:
        halves = {formula: (a + a.T) / 2 for formula, a in self.terms.items()}
        return {formula: a for formula, a in halves.items() if a.any()}

    @cached_property
    def _inverse(self) -> tuple[Terms, list[Formula]]:
        if self.inverse is not None:
            return self.inverse, []
        return invert(self._symmetric_terms, self.size)


def nearly_symmetric(term: Array, meant_symmetric: bool) -> bool:
    """Whether each pair of mirrored entries agrees, on the scale of its own row and column.

    Of a stack of matrices, each is judged by itself.
    """
    sizes = np.abs(term)
    diagonal, share = sizes.diagonal(0, -2, -1), 1e-12
    if meant_symmetric:  # a row whose diagonal entry is in another term has no scale in this one
        diagonal, share = np.where(diagonal > 0, diagonal, sizes.max((-2, -1))[..., None]), 1e-9
    roots = np.sqrt(diagonal)
    scale = np.maximum(sizes, roots[..., None] * roots[..., None, :])
    return bool((np.abs(term - term.swapaxes(-2, -1)) <= share * scale).all())


def definite(matrices: Array) -> bool:
    """Whether the symmetric part of each matrix is finite and positive definite."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices + matrices.swapaxes(-2, -1))).all())
    except np.linalg.LinAlgError:
        return False


def parse_array(source: Any, scope: Scope, shapes: Sequence[tuple[int, ...]]) -> Matrix:
    """Numbers and formulas in nested lists, which must have one of the given shapes."""
    refuse_units(source, "A value")
    try:
        entries = np.array(source, dtype=object)
    except ValueError:
        entries = np.empty(0)
    if entries.shape not in shapes:
        wanted = [
            " x ".join(map(str, shape)) + " entries" if shape else "one value" for shape in shapes
        ]
        raise InputError(f"Expected {' or '.join(wanted)}, not {source!r}.")
    return np.array([parse(entry, scope) for entry in entries.flat], object).reshape(entries.shape)


def by_phase(
    domain: Domain, ranges: Ranges, materials: Any, read: Callable[[Any, Scope], Material]
) -> dict[int, Material]:
    """Read the user's materials, one for each phase of the cell."""
    if not isinstance(materials, Mapping):
        raise InputError(f"materials must map each phase to its material, not be {materials!r}.")
    scope, found = scope_of([*ranges, *COORDINATES[: domain.dim]]), {}
    probes = _probes(domain, ranges)
    for key, source in materials.items():
        phase = domain.phase_number(key)
        if phase in found:
            raise InputError(f"Phase {domain.describe_phase(phase)} is given two materials.")
        try:
            found[phase] = read(source, scope)
            found[phase].check_rules(ranges)
            found[phase].check_inverse(*probes)
        except InputError as error:
            raise InputError(f"The material of phase {key!r}: {error}") from None
    if missing := [phase for phase in domain.fractions if phase not in found]:
        raise InputError(f"No material is given for phase {domain.describe_phases(missing)}.")
    return {phase: found[phase] for phase in domain.fractions}


def _probes(domain: Domain, ranges: Ranges) -> tuple[Values, int]:
    """Some parameter values, each with a place in the cell, that are the same on every rank."""
    sampler, comm = Sampler(ranges), domain.comm
    sample = sampler.survey(32, corners=32)
    if domain.voxels is None:
        nodes = domain.meshed.geometry.points
        nodes = joined(comm, nodes[:: len(nodes) // len(sample) + 1])
    else:
        nodes = np.random.default_rng(0).random((len(sample), domain.dim)) * domain.voxels.sides
    places = nodes[np.linspace(0, len(nodes) - 1, len(sample)).astype(int)]
    coordinates = dict(zip(COORDINATES, places.T, strict=False))
    return {**sampler.batch(sample).values, **coordinates}, len(sample)
