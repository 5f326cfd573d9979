"""Joining the regions of a cell with thousands of phases."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.terms import AffineSum, Field, FormulaField, Quadrature
from rb_dolfinx.runtime.parallel import total

# Up to this many regions, a constant matrix for each is faster than a matrix for each element.
_FEW = 16


def with_merged_regions(coefficient: Coefficient) -> Coefficient:
    """Join many uniform regions with the same weights into one, with a matrix for each element."""
    matrix, inverse, quadrature = coefficient.matrix, coefficient.inverse, coefficient.quadrature
    count = len(quadrature.regions)
    if count <= _FEW or not isinstance(matrix, AffineSum) or isinstance(inverse, FormulaField):
        return coefficient
    terms: list[list[int]] = [[] for _ in range(count)]
    varies = np.zeros(count)
    for term, field in enumerate([*matrix.fields, *(inverse.fields if inverse else ())]):
        for region, matrices in field.items():
            terms[region].append(term)
            varies[region] += matrices.shape[:2] != (1, 1)
    groups: dict[object, list[int]] = defaultdict(list)
    for region, alone in enumerate(total(quadrature.comm, varies)):
        groups[region if alone else tuple(terms[region])].append(region)
    merged = [
        members
        for group in groups.values()
        for members in ([group] if len(group) > _FEW else [[region] for region in group])
    ]
    if len(merged) == count:
        return coefficient

    labels, ranks = np.empty((2, len(quadrature.cells)), int)
    for label, members in enumerate(merged):
        for rank, region in enumerate(members):
            cells = quadrature.cells[quadrature.regions[region]]
            labels[cells], ranks[cells] = label, rank
    coarse = Quadrature(coefficient.domain.meshed, quadrature.degree, labels, len(merged))

    def joint(field: Field, label: int) -> Array:
        first, *others = parts = [field[region] for region in merged[label]]
        return (
            np.concatenate(parts)[ranks[coarse.cells[coarse.regions[label]]]] if others else first
        )

    def coarsened(affine: AffineSum) -> AffineSum:
        fields = [
            {label: joint(field, label) for label, own in enumerate(merged) if own[0] in field}
            for field in affine.fields
        ]
        return AffineSum(affine.formulas, fields)

    return replace(
        coefficient,
        make_quadrature=lambda: coarse,
        matrix=coarsened(matrix),
        inverse=None if inverse is None else coarsened(inverse),
        by_phase=False,
    )
