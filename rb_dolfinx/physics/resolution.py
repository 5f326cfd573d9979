"""Whether the quadrature resolves a coefficient that varies within the elements.

The rule's mean over each element is compared with the mean over many scattered points. These lie
strictly inside, so a jump along the mesh does not show, and no two share a coordinate, so a layer
shows even if it is far thinner than their distance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from scipy.linalg import block_diag

from rb_dolfinx.cell.lattice import describe_place
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.shape import Motion, evaluate
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.names import COORDINATES
from rb_dolfinx.core.parameters import Ranges, describe_point
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.formula import Formula, apply
from rb_dolfinx.formulas.intervals import is_positive
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.physics.algebra import separate
from rb_dolfinx.physics.material import Material, definite
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.parallel import anywhere, notify, total

# The number of scattered points on all ranks. A large mesh has them in some of its elements.
_BUDGET = 2**18
_POINTS_PER_ELEMENT = (64, 256, 1024, 4096)
# An expression on more points of an element than this is slow to compile.
_COMPILED_POINTS = 1024
# The share of a phase's integral by which the rule may be off.
_TOLERATED = 0.02
# Steps whose multiples fill the unit square and cube evenly.
_STEPS = {2: [(5**0.5 - 1) / 2], 3: [2**0.5 - 1, 3**0.5 - 1]}


def notice_unresolved_materials(
    domain: MeshDomain,
    ranges: Ranges,
    materials: Mapping[int, Material],
    motions: Sequence[Motion],
    rule: int,
) -> None:
    """Warn if the rule of this degree misses part of these phases' formulas. Collective.

    Raises:
        InputError: A material is not positive between the points of the rule.
    """
    quiet = False
    for phase, material in materials.items():
        probe = _Probe(domain, rule, domain.phases == phase, _BUDGET // len(materials))
        fields = _MaterialFields(probe, domain, material, motions)
        survey = _survey(ranges, fields.formulas)
        for mu in survey:
            if anywhere(domain.comm, not fields.positive(mu)):
                raise _not_positive(f"The material of phase {domain.describe_phase(phase)}", mu)
        terms = fields.terms(survey[0])
        quiet = quiet or _notice(probe, ranges, survey, fields.at, terms)


def notice_unresolved_terms(
    domain: MeshDomain,
    ranges: Ranges,
    terms: Sequence[tuple[Formula, Any]],
    rule: int,
    as_matrices: Callable[[Array], Array],
) -> None:
    """The same for weights times UFL expressions or arrays. Collective.

    ``as_matrices`` turns the values of a term into matrices on the strain.
    """
    expressions = [term for _, term in terms if isinstance(term, ufl.core.expr.Expr)]
    elements = [
        function.ufl_element()
        for expression in expressions
        for function in ufl.algorithms.extract_coefficients(expression)
    ]
    if any(element.is_quadrature for element in elements):  # there are no values between points
        return
    if not any(element.embedded_superdegree for element in elements) and not any(
        ufl.algorithms.extract_type(expression, ufl.SpatialCoordinate) for expression in expressions
    ):
        return

    entries = max(int(np.prod(expression.ufl_shape)) for expression in expressions)
    budget = _BUDGET // max(1, len(terms) * entries // 32)
    budget = min(budget, _COMPILED_POINTS * domain.size)
    probe = _Probe(domain, rule, np.ones(len(domain.phases), bool), budget)
    matrices = [as_matrices(probe.term(term)) for _, term in terms]
    measures = [np.moveaxis(np.dstack(_measures(a)), 2, 0) for a in matrices]
    coupled = any(np.triu(a + a.swapaxes(2, 3), 1).any() for a in matrices)
    weights = Program(formula for formula, _ in terms)

    def combined(parts: Sequence[Array], mu: Values) -> Array:
        return np.asarray(sum(t * part for t, part in zip(weights(mu), parts, strict=True)))

    def whole(mu: Values) -> tuple[Array, Array]:
        fields = combined(measures, mu)
        return fields[:-1], fields[-1:]

    survey = _survey(ranges, weights.formulas)
    for mu in survey:
        positive = definite(combined(matrices, mu)) if coupled else (whole(mu)[0] > 0).all()
        if anywhere(domain.comm, not positive):
            raise _not_positive("The material", mu)
    _notice(probe, ranges, survey, whole, zip(weights.formulas, measures, strict=True))


def _notice(
    probe: _Probe,
    ranges: Ranges,
    survey: Sequence[Values],
    whole: Callable[[Values], tuple[Array, Array]],
    terms: Iterable[tuple[Formula, Array]],
) -> bool:
    """Warn at most once, and return whether it did.

    Args:
        probe: The points.
        ranges: The parameters' ranges.
        survey: Where to look at the whole coefficient.
        whole: Gives its positive measures and its signed ones.
        terms: Weights, each with its part of those measures. A weight may be large only between
            the surveyed points, so each part is probed alone, unless it is provably slight.
    """
    least: Any = np.inf
    for mu in survey:
        positive, signed = whole(mu)
        with np.errstate(all="ignore"):
            fields = [*positive, *signed, *(1 / positive)]
        if miss := probe.miss(fields):
            probe.warn(miss, _at(mu), "its integral, or of its inverse's")
            return True
        least = np.minimum(least, np.abs(fields[: -len(positive)]))
    for weight, part in terms:
        if weight.names and (miss := probe.miss(np.broadcast_to(part, least.shape))):
            with np.errstate(all="ignore"):
                share = np.where(part == 0, 0.0, np.abs(part) / least).max(initial=0.0)
            share = max(probe.comm.allgather(float(np.nan_to_num(share, nan=np.finfo(float).max))))
            if not is_positive(_TOLERATED - share * apply("abs", weight), ranges):
                term = f"the integral of a term that depends on {', '.join(sorted(weight.names))}"
                probe.warn(miss, "", term)
                return True
    return False


class _MaterialFields:
    """Some linear measures of a material, at the points of a probe."""

    def __init__(
        self, probe: _Probe, domain: MeshDomain, material: Material, motions: Sequence[Motion]
    ) -> None:
        self._places = probe.values(domain.geometry.points)
        self._moves = [probe.values(motion.displacement) for motion in motions]
        self._amplitudes = Program(motion.amplitude for motion in motions)
        self._conditions = Program(f for f in material.positive if f.names & set(COORDINATES))
        expansion = list(dict.fromkeys(material.expansion or ()))
        self._weights = Program([*material.terms, *expansion])
        programs = self._weights, self._conditions, self._amplitudes
        self.formulas = [formula for program in programs for formula in program.formulas]

        diagonal, rest = _measures(np.array([*material.terms.values()]))
        # An isotropic material has each measure several times.
        diagonal = np.unique(diagonal, axis=1)
        self._positives = diagonal.shape[1]
        self._measures = block_diag(np.c_[diagonal, rest].T, np.eye(len(expansion)))

    def at(self, mu: Values) -> tuple[Array, Array]:
        """The measures that must be positive, and the others."""
        fields = np.tensordot(self._measures, self._evaluate(self._weights, mu), 1)
        return fields[: self._positives], fields[self._positives :]

    def positive(self, mu: Values) -> bool:
        """Whether the material is admissible at all of this rank's points."""
        return bool((self._evaluate(self._conditions, mu) > 0).all())

    def terms(self, mu: Values) -> Iterator[tuple[Formula, Array]]:
        """The separable terms: a weight, and its part of the measures on the shape at ``mu``."""
        groups: dict[Formula, dict[int, Formula]] = {}
        for index, formula in enumerate(self._weights.formulas):
            for weight, local in (separate(formula, set(COORDINATES)) or {}).items():
                groups.setdefault(weight, {})[index] = local
        for weight, parts in groups.items():
            if weight.names and any(local.names for local in parts.values()):
                values = self._evaluate(Program(parts.values()), mu)
                yield weight, np.tensordot(self._measures[:, list(parts)], values, 1)

    def _evaluate(self, program: Program, mu: Values) -> Array:
        moves = zip(self._amplitudes(mu), self._moves, strict=True)
        moved = sum((amplitude * move for amplitude, move in moves), self._places)
        return program(dict(zip(COORDINATES, moved, strict=False)) | dict(mu), moved.shape[1:])


class _Probe:
    """Some of the wanted elements, with the points of the rule followed by the scattered ones."""

    def __init__(self, domain: MeshDomain, rule: int, wanted: np.ndarray, budget: int) -> None:
        self._domain, self.comm, geometry = domain, domain.comm, domain.geometry
        available = domain.comm.allreduce(int(wanted.sum()))
        fitting = [count for count in _POINTS_PER_ELEMENT if count * available <= budget]
        count = max(fitting, default=_POINTS_PER_ELEMENT[0])
        chosen = np.random.default_rng(0).random(len(wanted)) * count * available < budget
        self._cells = np.flatnonzero(wanted & chosen).astype(np.int32)
        self._geometry = geometry.subset(geometry.cells[self._cells])
        self._phases = np.searchsorted(list(domain.fractions), domain.phases[self._cells])

        points, weights = geometry.rule(rule)
        self._volumes = self._geometry.weights(points, weights).sum(axis=1)
        scattered = np.outer(np.arange(count) + 0.5, [1 / count, *_STEPS[domain.dim]]) % 1
        if geometry.is_simplex:  # the gaps between sorted uniform numbers are uniform in it
            scattered = np.diff(np.sort(scattered), prepend=0.0)
        self._reference = np.r_[points, scattered]
        self._coarse = np.r_[weights / weights.sum(), np.zeros(count)]
        self._fine = np.r_[0 * weights, np.full(count, 1 / count)]

    def values(self, nodal: Array) -> Array:
        """A vector field on the mesh's nodes, with the shape (components, cells, points)."""
        return np.moveaxis(self._geometry.values(nodal, self._reference), 2, 0).copy()

    def term(self, term: Any) -> Array:
        """A UFL expression or an array, with axes for the cells and the points in front."""
        mesh = self._domain.mesh
        if not isinstance(term, ufl.core.expr.Expr):
            return np.asarray(term, float)[None, None]
        if not ufl.domain.extract_domains(term):
            return evaluate(mesh, term, self._reference[:1])[self._cells]
        return jit.expression(self._domain.comm, term, self._reference).eval(mesh, self._cells)

    def miss(self, fields: Any) -> tuple[int, Array] | None:
        """A phase in which the rule misses the mean of a field, and the worst element's centre."""
        phases = list(self._domain.fractions)
        with np.errstate(all="ignore"):
            misses = self._volumes * np.abs([f @ (self._coarse - self._fine) for f in fields])
            sizes = self._volumes * np.array([np.abs(f) @ self._coarse for f in fields])
            miss, size = (
                total(self.comm, [np.bincount(self._phases, row, len(phases)) for row in rows])
                for rows in (misses, sizes)
            )
        failed = np.argwhere(~(miss <= _TOLERATED * size))
        if not len(failed):
            return None
        field, phase = failed[0]
        local = np.where(self._phases == phase, np.nan_to_num(misses[field], nan=np.inf), -1)
        worst = [(local.max(), self._geometry.centres[local.argmax()])] if len(local) else []
        return phases[phase], max(self.comm.allreduce(worst), key=lambda found: found[0])[1]

    def warn(self, miss: tuple[int, Array], where: str, what: str) -> None:
        """Give the notice about a miss."""
        phase, place = miss
        notify(
            self.comm,
            f"The quadrature does not resolve the material of phase "
            f"{self._domain.describe_phase(phase)}{where}: it misses more than {_TOLERATED:.0%} "
            f"of {what}, most of all in the element at {describe_place(place)}. Tensors and bounds "
            "refer to the values at the quadrature points. Refine the mesh, or let it follow the "
            "layer or the jump.",
        )


def _not_positive(subject: str, mu: Values) -> InputError:
    return InputError(
        f"{subject} is not positive in part of the cell{_at(mu)}, between the quadrature points."
    )


def _at(mu: Values) -> str:
    return f" at {describe_point(mu)}" if mu else ""


def _measures(matrices: Array) -> tuple[Array, Array]:
    """The diagonal, and one linear measure that the entries above it enter as well."""
    size, diagonal = matrices.shape[-1], np.diagonal(matrices, axis1=-2, axis2=-1)
    return diagonal, diagonal.mean(axis=-1) + np.triu(matrices, 1).sum(axis=(-2, -1)) / size**2


def _survey(ranges: Ranges, formulas: Sequence[Formula]) -> list[Values]:
    """The points at which to look: they differ in the parameters that the formulas use."""
    used = Ranges({n: ends for n, ends in ranges.items() if any(n in f.names for f in formulas)})
    sampler = Sampler(used)
    return [sampler.point(row) for row in (sampler.survey(6, 8) if used else sampler.centre())]
