"""Whether the quadrature resolves a coefficient that varies within the elements.

The rule's mean over each element is compared with the mean over many scattered points. These lie
strictly inside, so a jump along the mesh does not show, and no two share a coordinate, so a layer
shows even if it is far thinner than their distance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from rb_dolfinx.cell.lattice import describe_place
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.shape import Motion, evaluate
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.names import COORDINATES
from rb_dolfinx.core.parameters import Ranges, describe_point
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.formula import Formula
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.physics.material import Material
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.parallel import notify, total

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
    """Warn if the rule of this degree misses part of these phases' formulas. Collective."""
    for phase, material in materials.items():
        formulas = [*material.formulas, *(motion.amplitude for motion in motions)]
        probe = _Probe(domain, rule, domain.phases == phase, _BUDGET // len(materials))
        places = probe.values(domain.geometry.points)
        moves = [probe.values(motion.displacement) for motion in motions]
        amplitudes = Program(motion.amplitude for motion in motions)
        weights = Program(material.terms)
        expansion = Program(dict.fromkeys(material.expansion or ()))
        diagonal, rest = _measures(np.array([*material.terms.values()]))
        # An isotropic material has each measure several times.
        diagonal = np.unique(diagonal, axis=1)
        for mu in _survey(ranges, formulas):
            moved = sum((t * d for t, d in zip(amplitudes(mu), moves, strict=True)), places)
            values = dict(zip(COORDINATES, moved, strict=False)) | dict(mu)
            theta = weights(values, moved.shape[1:])
            signed = [np.tensordot(rest, theta, 1), *expansion(values, moved.shape[1:])]
            if probe.notice(np.tensordot(diagonal.T, theta, 1), signed, mu):
                return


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
    measures = [_measures(as_matrices(probe.term(term))) for _, term in terms]
    weights = Program(formula for formula, _ in terms)
    for mu in _survey(ranges, weights.formulas):
        pairs = list(zip(weights(mu), measures, strict=True))
        diagonal, rest = (np.asarray(sum(t * parts[k] for t, parts in pairs)) for k in range(2))
        if probe.notice(np.moveaxis(diagonal, 2, 0), [rest], mu):
            return


class _Probe:
    """Some of the wanted elements, with the points of the rule followed by the scattered ones."""

    def __init__(self, domain: MeshDomain, rule: int, wanted: np.ndarray, budget: int) -> None:
        self._domain, geometry = domain, domain.geometry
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

    def notice(self, positive: Array, signed: Iterable[Array], mu: Values) -> bool:
        """Warn if the rule misses the mean of one of these fields, or of a positive one's inverse.

        Returns:
            Whether it does.
        """
        domain, phases = self._domain, list(self._domain.fractions)
        with np.errstate(all="ignore"):
            fields = [*positive, *signed, *(1 / positive)]
            misses = self._volumes * np.abs([f @ (self._coarse - self._fine) for f in fields])
            sizes = self._volumes * np.array([np.abs(f) @ self._coarse for f in fields])
            miss, size = (
                total(domain.comm, [np.bincount(self._phases, row, len(phases)) for row in rows])
                for rows in (misses, sizes)
            )
        failed = np.argwhere(~(miss <= _TOLERATED * size))
        if not len(failed):
            return False
        field, phase = failed[0]
        local = np.where(self._phases == phase, np.nan_to_num(misses[field], nan=np.inf), -1)
        worst = [(local.max(), self._geometry.centres[local.argmax()])] if len(local) else []
        place = max(domain.comm.allreduce(worst), key=lambda found: found[0])[1]
        where = f" at {describe_point(mu)}" if mu else ""
        notify(
            domain.comm,
            f"The quadrature does not resolve the material of phase "
            f"{domain.describe_phase(phases[phase])}{where}: it misses more than {_TOLERATED:.0%} "
            f"of its integral, or of its inverse's, most of all in the element at "
            f"{describe_place(place)}. Tensors and bounds refer to the values at the quadrature "
            "points. Refine the mesh, or let it follow the layer or the jump.",
        )
        return True


def _measures(matrices: Array) -> tuple[Array, Array]:
    """The diagonal, and one linear measure that the entries above it enter as well."""
    size, diagonal = matrices.shape[-1], np.diagonal(matrices, axis1=-2, axis2=-1)
    return diagonal, diagonal.mean(axis=-1) + np.triu(matrices, 1).sum(axis=(-2, -1)) / size**2


def _survey(ranges: Ranges, formulas: Sequence[Formula]) -> list[Values]:
    """The points at which to look: they differ in the parameters that the formulas use."""
    used = Ranges({n: ends for n, ends in ranges.items() if any(n in f.names for f in formulas)})
    sampler = Sampler(used)
    return [sampler.point(row) for row in (sampler.survey(6, 8) if used else sampler.centre())]
