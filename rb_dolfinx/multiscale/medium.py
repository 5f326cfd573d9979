"""A conductivity in x0, x1 (and x2), evaluated on many translates of the same points."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rb_dolfinx.cell.lattice import describe_place
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.names import COORDINATES
from rb_dolfinx.formulas.formula import ONE, ZERO, Formula, apply, fold, variable, walk
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.algebra import Terms
from rb_dolfinx.physics.material import Material, parse_array

_OFFSETS = frozenset(COORDINATES)
# NumPy copies the operands of a broadcast whose rows are shorter than its buffer.
_BUFFER = 512


class Medium:
    """A(x + y) = Σ weight × pattern, and likewise the inverse of its symmetric part.

    x is an origin and y an offset. What depends on the offsets alone is computed once, by `sites`.
    Values have the axes ``(origins, offsets)``.

    Args:
        source: A formula, or a matrix of them.
        dim: The dimension of space.
        advice: What to add to the refusal of a value.

    Attributes:
        patterns: The constant matrices of A, and those of its inverse.
    """

    def __init__(self, source: Any, dim: int, advice: str = "") -> None:
        self.dim, self._advice = dim, advice
        self._offsets = [variable(name) for name in COORDINATES[:dim]]
        scope = {f"x{k}": variable(f"x{k}") + y for k, y in enumerate(self._offsets)}
        matrix = parse_array(source, scope, [(), (dim, dim)])
        material = Material.of(matrix if matrix.ndim else matrix * algebra.lift(np.eye(dim)))
        if not material.terms or not material.compliance:
            raise InputError("The medium is not positive: it is zero or singular.")
        self.symmetric = material.symmetric
        terms, inverse = material.terms, material.compliance
        self.patterns = [np.array([*side.values()]) for side in (terms, inverse)]
        scales = [*_scales(terms, inverse, dim), *_scales(inverse, terms, dim)]
        self._groups = {"terms": [*terms], "inverse": [*inverse], "scales": scales}
        self._groups["positive"] = material.positive

        formulas = [formula for group in self._groups.values() for formula in group]
        self._sites, outputs = _hoisted(_with_waves_expanded(formulas), self._offsets)
        self._outputs = dict(zip(formulas, outputs, strict=True))
        self._programs: dict[tuple[str, ...], tuple[Program, dict[Formula, int]]] = {}

    def sites(self, offsets: Array) -> Array:
        """What the formulas need of offsets of shape ``(origins or 1, offsets, dim)``."""
        values = {y.value: offsets[..., k].copy() for k, y in enumerate(self._offsets)}
        return self._sites(values, offsets.shape[:-1])

    def weights(self, origins: Array, sites: Array) -> list[Array]:
        """The weights of A."""
        return self._evaluate(origins, sites, "terms")[0]

    def expansion(self, origins: Array, sites: Array) -> tuple[list[Array], list[Array]]:
        """The weights of A and then of its inverse, and a scale for each.

        A change of a weight by δ times its scale changes the energy by at most δ times itself.
        """
        terms, inverse, scales = self._evaluate(origins, sites, "terms", "inverse", "scales")
        return terms + inverse, scales

    def matrices(self, points: Array) -> list[Array]:
        """A and the inverse at some points, in the axes ``(dim, dim, points)``."""
        sides = self._evaluate(points, self._no_offset, "terms", "inverse")
        pairs = zip(self.patterns, sides, strict=True)
        return [np.tensordot(patterns, weights, (0, 0))[..., 0] for patterns, weights in pairs]

    @cached_property
    def _no_offset(self) -> Array:
        return self.sites(np.zeros((1, 1, self.dim)))

    def _evaluate(self, origins: Array, sites: Array, *groups: str) -> list[list[Array]]:
        if groups not in self._programs:
            wanted = dict.fromkeys(f for name in (*groups, "positive") for f in self._groups[name])
            program = Program(self._outputs[formula] for formula in wanted)
            self._programs[groups] = program, {formula: k for k, formula in enumerate(wanted)}
        program, rows = self._programs[groups]
        inputs = {f"x{k}": origins[:, k, None] for k in range(self.dim)}
        inputs |= {f"s{k}": site for k, site in enumerate(sites)}
        with np.errstate():  # which also restores the buffer's size
            np.setbufsize(_BUFFER)
            values = program(inputs, (len(origins), sites.shape[-1]))
        positive = [values[rows[formula]] for formula in self._groups["positive"]]
        terms = [values[rows[formula]] for formula in self._groups["terms"]]
        if not all([*((p > 0).all() for p in positive), *(np.isfinite(t).all() for t in terms)]):
            bad = ~(np.greater(positive, 0).all(axis=0) & np.isfinite(terms).all(axis=0))
            points = origins[:, None] + np.moveaxis(sites[: self.dim], 0, -1)
            place = describe_place(points[bad][0])
            raise InputError(f"The medium is not finite and positive at {place}.{self._advice}")
        return [[values[rows[formula]] for formula in self._groups[name]] for name in groups]


def _scales(terms: Terms, inverse: Terms, dim: int) -> list[Formula]:
    """For each pattern E of A, a formula s with s |v · E v| ≤ v · A v."""
    if len(terms) == 1:
        return [*terms]
    # By Cauchy and Schwarz, v_i² ≤ A⁻¹_ii v · A v.
    roots = [apply("sqrt", entry) for entry in algebra.join(inverse, (dim, dim)).diagonal()]
    return [
        1 / fold("+", [abs(e) * roots[i] * roots[j] for (i, j), e in np.ndenumerate(pattern)])
        for pattern in terms.values()
    ]


def _with_waves_expanded(roots: Sequence[Formula]) -> list[Formula]:
    """Each sine or cosine of f(x) + g(y) by the addition theorem, which costs a tenth as much."""
    image: dict[Formula, Formula] = {}
    for node in walk(roots):
        args = [image[arg] for arg in node.args]
        parts = algebra.separate(args[0], _OFFSETS) if node.op in ("sin", "cos") else None
        if parts is None or any(key is not ONE and part.names for key, part in parts.items()):
            image[node] = apply(node.op, *args) if args else node
            continue
        g = parts.pop(ONE, ZERO)
        f = fold("+", [ZERO, *(key * part for key, part in parts.items())])
        (sin_f, sin_g), (cos_f, cos_g) = ([apply(w, f), apply(w, g)] for w in ("sin", "cos"))
        is_sine = node.op == "sin"
        image[node] = sin_f * cos_g + cos_f * sin_g if is_sine else cos_f * cos_g - sin_f * sin_g
    return [image[root] for root in roots]


def _hoisted(roots: Sequence[Formula], offsets: Sequence[Formula]) -> tuple[Program, list[Formula]]:
    """A program for the offsets and the parts in them alone, and the roots in its outputs."""
    names = {y: variable(f"s{k}") for k, y in enumerate(offsets)}
    image: dict[Formula, Formula] = {}

    def outside(node: Formula) -> Formula:
        if node.names and node.names <= _OFFSETS:
            return names.setdefault(node, variable(f"s{len(names)}"))
        return image.get(node, node)

    for node in walk(roots):
        if node.args and not node.names <= _OFFSETS:
            image[node] = apply(node.op, *map(outside, node.args))
    outputs = [*map(outside, roots)]
    return Program(names), outputs
