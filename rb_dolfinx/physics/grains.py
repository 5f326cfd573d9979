"""Cells with thousands of phases: materials by plain arithmetic, and regions that share terms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.formulas.formula import ONE, Formula
from rb_dolfinx.fullorder.terms import Quadrature
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.physics.algebra import Matrix, Terms
from rb_dolfinx.physics.material import Material
from rb_dolfinx.physics.pullback import PullBack

# Up to this many regions, a constant matrix for each is faster than a matrix for each element.
_FEW = 16


def pull_back(kinematics: Kinematics, material: Material, jacobian: Matrix | None) -> PullBack:
    """The material on the reference cell, without symbolic products wherever none are needed."""
    plain = jacobian is None and not any(entry.names for entry in material.expansion or ())
    return (_Unmoved if plain else PullBack)(kinematics, material, jacobian)


class _Unmoved(PullBack):
    """No shape map, and an expansion in numbers: the transform T is a numerical matrix."""

    @cached_property
    def terms(self) -> Terms:
        terms = {formula: self._elastic.T @ law for formula, law in self.law.items()}
        # Products round mirrored entries differently.
        return {f: (a + a.T) / 2 for f, a in terms.items()} if self.kinematics.thermal else terms

    @cached_property
    def inverse_terms(self) -> Terms:
        strains, loads = self.kinematics.strains, self.kinematics.loads
        embedding = np.eye(strains, loads)
        terms = {f: embedding.T @ a @ embedding for f, a in self.material.compliance.items()}
        if self._elastic[:, strains:].any():
            border = embedding.T @ (self._elastic - embedding)
            terms[ONE] = border + border.T + terms.get(ONE, 0.0)
        return terms

    @property
    def law(self) -> Terms:
        return {formula: a @ self._elastic for formula, a in self.material.terms.items()}

    @cached_property
    def _elastic(self) -> Array:
        """The elastic strain, from the strain and the temperature."""
        transform = np.eye(self.kinematics.strains, self.kinematics.loads)
        if self.material.expansion is not None:
            transform[:, -1] = [-entry.value for entry in self.material.expansion]
        return transform


def merge_regions(
    domain: Domain, quadrature: Quadrature, sums: Sequence[Sequence[Terms]], uniform: Sequence[bool]
) -> tuple[Quadrature, Sequence[Sequence[Terms]]]:
    """Join many uniform regions with the same weights into one, with a matrix for each element.

    Args:
        sums: Some affine sums, each as the terms of every region.
        uniform: For each region, whether all its terms are constant.
    """
    groups: dict[object, list[int]] = defaultdict(list)
    for region, parts in enumerate(zip(*sums, strict=True)):
        groups[tuple(map(frozenset, parts)) if uniform[region] else region].append(region)
    merged = [
        members
        for group in groups.values()
        for members in ([group] if len(group) > _FEW else [[region] for region in group])
    ]
    if len(merged) == len(quadrature.regions):
        return quadrature, sums

    labels, ranks = np.empty((2, len(quadrature.cells)), int)
    for label, members in enumerate(merged):
        for rank, region in enumerate(members):
            cells = quadrature.cells[quadrature.regions[region]]
            labels[cells], ranks[cells] = label, rank
    coarse = Quadrature(domain, quadrature.degree, labels, len(merged))

    def joint(regions: Sequence[Terms], members: list[int], span: slice) -> dict[Formula, Array]:
        if len(members) == 1:
            return regions[members[0]]
        rows = ranks[coarse.cells[span]]
        return {
            formula: np.concatenate([regions[member][formula] for member in members])[rows]
            for formula in regions[members[0]]
        }

    spans = list(zip(merged, coarse.regions, strict=True))
    return coarse, [[joint(regions, *span) for span in spans] for regions in sums]
