"""A linear material in terms of formulas, whatever the physics."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.online.errors import InputError
from rb_dolfinx.online.formula import Formula, substitute
from rb_dolfinx.online.parameters import Ranges
from rb_dolfinx.online.parser import parse, scope_of
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.algebra import Matrix, Terms

Scope = Mapping[str, Formula]
COORDINATES = ("y0", "y1", "y2")


@dataclass(frozen=True)
class Material:
    """stress = (Σ formula × matrix) (strain - expansion ΔT).

    Attributes:
        terms: The stiffness.
        size: Its order.
        expansion: The strain per unit of temperature, if there is one.
        conditions: Formulas that must be positive, besides the stiffness being definite.
    """

    terms: Terms
    size: int
    expansion: Sequence[Formula] | None = None
    conditions: Sequence[Formula] = ()

    @classmethod
    def of(cls, matrix: Matrix) -> Material:
        """The material with this matrix. Asymmetry at the level of round-off is dropped."""
        terms = algebra.split(matrix)
        if all(np.abs(a - a.T).max() <= 1e-12 * np.abs(a).max() for a in terms.values()):
            terms = {formula: (a + a.T) / 2 for formula, a in terms.items()}
        return cls(terms, len(matrix))

    @property
    def symmetric(self) -> bool:
        """Whether the stiffness is symmetric."""
        return all(np.array_equal(matrix, matrix.T) for matrix in self.terms.values())

    @property
    def formulas(self) -> list[Formula]:
        """Every formula in the law."""
        return [*self.terms, *(self.expansion or ())]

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
        weights = substitute(list(self.terms), values)
        return replace(
            self,
            terms=algebra.merge(zip(weights, self.terms.values(), strict=True)),
            expansion=self.expansion and substitute(self.expansion, values),
            conditions=substitute(self.conditions, values),
        )

    @cached_property
    def _inverse(self) -> tuple[Terms, list[Formula]]:
        halves = {formula: (a + a.T) / 2 for formula, a in self.terms.items()}
        return algebra.invert({formula: a for formula, a in halves.items() if a.any()}, self.size)


def parse_array(source: Any, scope: Scope, shapes: Sequence[tuple[int, ...]]) -> Matrix:
    """Numbers and formulas in nested lists, which must have one of the given shapes."""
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
    for key, source in materials.items():
        phase = domain.phase_number(key)
        if phase in found:
            raise InputError(f"Phase {domain.describe_phase(phase)} is given two materials.")
        try:
            found[phase] = read(source, scope)
        except InputError as error:
            raise InputError(f"The material of phase {key!r}: {error}") from None
    if missing := [domain.describe_phase(p) for p in domain.fractions if p not in found]:
        raise InputError(f"No material is given for phase {', '.join(missing)}.")
    return {phase: found[phase] for phase in domain.fractions}
