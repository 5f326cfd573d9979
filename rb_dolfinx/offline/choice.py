"""Which certificate applies to a problem, and why the others do not."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.offline.coefficient import Coefficient
from rb_dolfinx.online.errors import CertificateError, InputError
from rb_dolfinx.runtime.parallel import largest


def choose_certificate(coefficient: Coefficient, requested: str) -> str:
    """Resolve "auto", and refuse a certificate that does not apply."""
    if requested == "auto":
        return "residual" if _flux_obstacle(coefficient) else "flux"
    obstacles = {"flux": _flux_obstacle, "exact": _exact_obstacle, "residual": lambda _: None}
    if not isinstance(requested, str) or requested not in obstacles:
        raise InputError(f"certificate must be one of {['auto', *obstacles]}, not {requested!r}.")
    if reason := obstacles[requested](coefficient):
        raise CertificateError(f"The {requested} certificate does not apply here: {reason}.")
    return requested


def _flux_obstacle(coefficient: Coefficient) -> str | None:
    """Why the flux certificate does not apply, if it does not."""
    if not coefficient.symmetric:
        return "the coefficient is not symmetric"
    if not coefficient.definite:
        return "under a shape map, a stress in equilibrium for one shape is not for another"
    if coefficient.inverse is None:
        return "the inverse of the coefficient is not affine in the parameters"
    return None


def _exact_obstacle(coefficient: Coefficient) -> str | None:
    """Why the exact certificate does not apply, if it does not."""
    domain, geometry = coefficient.domain, coefficient.domain.geometry
    if domain.dim != 2 or coefficient.kinematics.components != 1:
        return "it rests on a stream function, which exists only for 2D conduction"
    if domain.has_holes:
        return "the cell has holes, which a stream function would have to respect"
    lattice, corners = domain.lattice, domain.surface.corners.reshape(-1, 2)
    mismatch = lattice.fractions(lattice.snapped(corners)) - lattice.fractions(corners)
    if domain.surface.seams or np.abs(mismatch).max() > 1e-11:
        return "opposite faces do not match exactly, so the fields are not exactly periodic"
    if not coefficient.phasewise:
        return "only materials by phase, constant in each element, are integrated exactly"
    jacobians = geometry.slopes(geometry.points, geometry.vertices)
    sizes = np.abs(jacobians).max(axis=(1, 2, 3), keepdims=True)
    if largest(domain.comm, np.abs(jacobians - jacobians[:, :1]) / sizes) > 1e-10:
        return "only straight triangles and parallelograms are integrated exactly"
    return _flux_obstacle(coefficient)
