"""The fingerprint of a problem on a mesh. Later releases must compute the same numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.cell.builder import original_cells
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.sampling import irregular
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.runtime.parallel import total


def mesh_fingerprint(
    coefficient: Coefficient, load_class: LoadClass, probes: Sequence[Values]
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Settings, and weighted moments of the mesh and of the coefficient at the probes."""
    domain, quadrature, strains = (
        coefficient.domain.meshed,
        coefficient.quadrature,
        len(coefficient.measure),
    )
    geometry = domain.geometry
    # Irregular weights tell apart meshes that differ only in their numbering.
    weights = irregular(original_cells(domain.mesh))
    nodes = domain.lattice.fractions(geometry.points)[geometry.cells]
    local = np.einsum("c,n,cni->i", weights, irregular(np.arange(nodes.shape[1])), nodes)
    moments = {"lattice": domain.lattice.vectors, "mesh": total(domain.comm, local)}
    for probe, mu in enumerate(probes):
        sums = np.zeros((2, coefficient.width, coefficient.width))
        for region, matrices in coefficient.matrix.at(mu).items():
            cells = quadrature.cells[quadrature.regions[region]]
            # Relative to each point's own size too, so that a soft phase is not drowned out.
            size = np.abs(matrices).max(axis=(2, 3), keepdims=True)
            for row, part in zip(sums, (matrices, matrices / size * np.log(size)), strict=True):
                row += (weights[cells, None, None] * part.mean(axis=1)).sum(axis=0)
        sums = total(domain.comm, sums)
        moments[f"materials {probe}"] = sums[0, :strains, :strains]
        moments[f"contrast {probe}"] = np.r_[sums[1, :strains, :strains].ravel(), domain.size]
        moments[f"expansion {probe}"] = sums[0, :strains, strains:]
    # An entry of its own would not do: one that either side lacks is not compared.
    kind = geometry.cell_type
    if domain.boundary != "periodic":
        kind += f' with boundary="{domain.boundary}", for the loads {[*load_class.loads]}'
    return {"cell type": kind, "quadrature degree": quadrature.degree}, moments
