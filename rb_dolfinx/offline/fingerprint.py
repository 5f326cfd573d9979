"""Telling whether a checkpoint belongs to a problem.

The fingerprint holds what the problem means, not how a release happens to represent it: settings,
and moments of the mesh and of the coefficient. Later releases must compute the same numbers.
It catches mistakes. Soundness does not rest on it, since resuming verifies what it reads.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rb_dolfinx.cell.builder import original_cells
from rb_dolfinx.offline.coefficient import Coefficient
from rb_dolfinx.online.parameters import Ranges
from rb_dolfinx.online.program import Array
from rb_dolfinx.runtime.parallel import total

_GOLDEN = (np.sqrt(5) - 1) / 2
_PROBES = 24


def fingerprint(coefficient: Coefficient, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A description of the problem that does not depend on the number of ranks."""
    domain, quadrature, ranges = coefficient.domain, coefficient.quadrature, coefficient.ranges
    geometry = domain.geometry
    # Irregular weights tell apart meshes that differ only in their numbering.
    weights = _irregular(original_cells(domain.mesh))
    nodes = domain.lattice.fractions(geometry.points)[geometry.cells]
    local = np.einsum("c,n,cni->i", weights, _irregular(np.arange(nodes.shape[1])), nodes)
    moments = {"lattice": domain.lattice.vectors, "mesh": total(domain.comm, local)}
    for probe, mu in enumerate(_probes(ranges)):
        sums = np.zeros((2, coefficient.width, coefficient.width))
        for region, matrices in coefficient.matrix.at(mu).items():
            cells = quadrature.cells[quadrature.regions[region]]
            # Relative to each point's own size too, so that a soft phase is not drowned out.
            size = np.abs(matrices).max(axis=(2, 3), keepdims=True)
            for row, part in zip(sums, (matrices, matrices / size * np.log(size)), strict=True):
                row += (weights[cells, None, None] * part.mean(axis=1)).sum(axis=0)
        sums = total(domain.comm, sums)
        strains = len(coefficient.measure)
        moments[f"materials {probe}"] = sums[0, :strains, :strains]
        moments[f"contrast {probe}"] = np.r_[sums[1, :strains, :strains].ravel(), domain.size]
        moments[f"expansion {probe}"] = sums[0, :strains, strains:]
    described = {
        "physics": coefficient.kinematics.name,
        "cell type": geometry.cell_type,
        "number of elements": domain.size,
        "degree": coefficient.degree,
        "quadrature degree": quadrature.degree,
        "parameter ranges": {name: list(ends) for name, ends in ranges.items()},
        **settings,
    }
    return {"settings": described, "moments": {k: v.ravel().tolist() for k, v in moments.items()}}


def difference(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str | None:
    """What differs between two fingerprints, if anything does. Version 1 holds fewer entries."""
    for name, value in current["settings"].items():
        if stored["settings"].get(name, value) != value:
            return f"its {name}: {stored['settings'][name]}, not {value}"
    for name, values in current["moments"].items():
        old, new = np.array(stored["moments"].get(name, values)), np.array(values)
        if old.shape != new.shape or (np.abs(old - new) > 1e-11 * np.abs(new).max(initial=0)).any():
            return f"another {'mesh' if name in ('lattice', 'mesh') else 'material or shape'}"
    return None


def _probes(ranges: Ranges) -> Iterator[dict[str, np.float64]]:
    """Version 1's three points, then the ends of the ranges and points in every decade."""
    names = sorted(ranges)
    low, high = np.reshape([ranges[name] for name in names], (-1, 2)).T
    for probe in range(_PROBES if names else 3):
        shares = _irregular(probe * len(names) + np.arange(len(names))) - 1
        if 3 <= probe < 9:
            shares = np.full(len(names), probe - 3.0) if probe < 5 else shares.round()
        values = low + shares * (high - low)
        if probe >= 3:
            geometric = np.abs(low) ** (1 - shares) * np.abs(high) ** shares
            values = np.where(low > 0, geometric, (1 - shares) * low + shares * high)
        yield dict(zip(names, values, strict=True))


def _irregular(indices: np.ndarray) -> Array:
    return 1 + (_GOLDEN * (indices + 1)) % 1
