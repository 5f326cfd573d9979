"""Telling whether a checkpoint belongs to a problem.

The fingerprint holds what the problem means, not how a release happens to represent it. It catches
mistakes. Soundness does not rest on it, since resuming verifies what it reads.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.core.sampling import irregular
from rb_dolfinx.fullorder.discretization import Discretization

_PROBES = 24
# The settings that version 1 had no choice of.
_VERSION_1 = {"boundary": "periodic", "discretization": "mesh"}


def fingerprint(discretization: Discretization, certificate: str, proven: bool) -> dict[str, Any]:
    """A description of the problem that does not depend on the number of ranks."""
    coefficient = discretization.coefficient
    own, moments = discretization.fingerprint([*_probes(coefficient.ranges)])
    settings = {
        "physics": coefficient.kinematics.name,
        "number of elements": coefficient.domain.size,
        "degree": coefficient.degree,
        "boundary": coefficient.domain.boundary,
        "discretization": discretization.name,
        **own,
        "parameter ranges": {name: list(ends) for name, ends in coefficient.ranges.items()},
        "certificate": certificate,
        "bracket": "proven" if proven else "estimated",
    }
    return {"settings": settings, "moments": {k: v.ravel().tolist() for k, v in moments.items()}}


def difference(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str | None:
    """What differs between two fingerprints, if anything does. Version 1 holds fewer entries."""
    for name, value in current["settings"].items():
        if (old_value := {**_VERSION_1, **stored["settings"]}.get(name, value)) != value:
            return f"its {name}: {old_value}, not {value}"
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
        shares = irregular(probe * len(names) + np.arange(len(names))) - 1
        if 3 <= probe < 9:
            shares = np.full(len(names), probe - 3.0) if probe < 5 else shares.round()
        values = low + shares * (high - low)
        if probe >= 3:
            geometric = np.abs(low) ** (1 - shares) * np.abs(high) ** shares
            values = np.where(low > 0, geometric, (1 - shares) * low + shares * high)
        yield dict(zip(names, values, strict=True))
