"""The volumes of the phases under a shape map, which are polynomials in its amplitudes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.shape import Motion
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.formulas.formula import ONE, Formula, fold
from rb_dolfinx.runtime.parallel import total


def volume_polynomials(domain: Domain, motions: Sequence[Motion]) -> tuple[list[Formula], Array]:
    """Products of amplitudes, and each phase's share of the cell for each of them. Collective.

    det J is linear in each row of J = I + Σ t_k ∇d_k, so each choice of one term for each row gives
    one product.
    """
    if not motions:
        return [ONE], np.array([*domain.fractions.values()])[:, None]
    mesh, dim, count = domain.meshed, domain.dim, len(motions) + 1
    reference, weights = mesh.geometry.rule(dim * mesh.geometry.degree)
    phases = np.searchsorted(list(domain.fractions), mesh.phases)
    table = np.zeros((len(domain.fractions), *(count,) * dim))
    for phase in np.unique(phases):
        cells = mesh.geometry.cells[phases == phase]
        for chunk in np.array_split(cells, 1 + len(cells) * len(weights) * count**2 // 10**6):
            geometry = mesh.geometry.subset(chunk)
            nodal = [geometry.points, *(motion.displacement for motion in motions)]
            rows = np.stack([geometry.slopes(values, reference) for values in nodal], axis=3)
            signed = np.sign(np.linalg.det(rows[:, :, :, 0])) * weights
            if dim == 2:
                normals = rows[:, :, 0, :, ::-1] * [-1, 1]
            else:
                normals = np.cross(rows[:, :, 0, :, None], rows[:, :, 1, None])
            last = rows[:, :, -1] * signed[..., None, None]
            table[phase] += np.tensordot(normals, last, ((0, 1, -1), (0, 1, -1)))
    table = total(domain.comm, table) / domain.lattice.volume
    amplitudes = [ONE, *(motion.amplitude for motion in motions)]
    columns: dict[Formula, Array] = {}
    for choice in zip(*np.nonzero(table.any(axis=0)), strict=True):
        key = fold("*", [amplitudes[k] for k in sorted(choice)])
        columns[key] = table[:, *choice] + columns.get(key, 0.0)
    return list(columns), np.column_stack([*columns.values()])
