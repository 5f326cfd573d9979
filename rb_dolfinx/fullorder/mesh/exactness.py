"""Whether a mesh is exactly periodic, and its integrals exact."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.cell.boundary import UNIFORM
from rb_dolfinx.cell.geometry import invert, lagrange
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.core.arrays import EPSILON, Array
from rb_dolfinx.fullorder.coefficient import Coefficient, slope_tolerance
from rb_dolfinx.runtime.parallel import anywhere, largest

# Relative differences in the geometry up to this are the rounding of a mesh generator.
_EXACT = 1e-10


def exact_obstacle(coefficient: Coefficient) -> str | None:
    """Why the exact certificate does not apply, if it does not, and what to use instead."""
    reason = _obstacle(coefficient)
    return reason and f"{reason}. problem.mesh_error(mu) estimates the mesh's error instead"


def _obstacle(coefficient: Coefficient) -> str | None:
    domain, geometry = coefficient.domain.meshed, coefficient.domain.meshed.geometry
    if coefficient.inner_phases:
        return "with oversampling the tensor is no energy, so it has no lower bound"
    if coefficient.kinematics.components != 1:
        return "in elasticity it needs an image with uniform phases and no shape map"
    if domain.surface.seams or not _faces_match(domain):
        if not domain.surface.periodic:
            return "the faces of the mesh do not lie exactly in those of its box"
        return "opposite faces do not match exactly, so the fields are not exactly periodic"
    # A gradient lies in the span of the element's own basis, so its values at the nodes fix it.
    nodes = lagrange(geometry.cell_type, geometry.degree).points
    if not _is_affine(domain, nodes):
        return "only straight simplices, parallelograms and parallelepipeds are integrated exactly"
    excess = sum(domain.fractions.values()) - 1
    if excess > _EXACT or (excess < -_EXACT and not domain.has_holes):
        return "the elements do not cover the lattice cell exactly once"
    for motion in coefficient.motions:
        slopes = geometry.gradients(motion.displacement, nodes)
        tolerance = 10 * slope_tolerance(domain, motion, slopes)[:, None]  # nodes lie further out
        if anywhere(domain.comm, np.abs(slopes - slopes[:, :1]) > tolerance):
            return "only a shape map that is affine in each element is integrated exactly"
        size = largest(domain.comm, np.abs(motion.displacement))
        if anywhere(domain.comm, np.abs(_jumps(domain, motion.displacement)) > _EXACT * size):
            return "the shape map does not move opposite faces exactly alike"
    # A curved shape map makes the coefficient vary too, so the materials are blamed last.
    if not coefficient.phasewise:
        return "only materials by phase, constant in each element, are integrated exactly"
    return coefficient.inverse_obstacle


def _faces_match(domain: MeshDomain) -> bool:
    """Whether the nodes that are tied to each other lie whole periods apart, or in the walls."""
    if domain.boundary in UNIFORM:  # only tractions that spare some faces need them flat
        places = domain.lattice.fractions(domain.surface.corners)
        flat = (np.abs(places - np.rint(places)) <= _EXACT / 10).all(axis=1).any(axis=1)
        return not len(domain.cut_normals) or bool(flat.all())
    jumps = _jumps(domain, domain.lattice.fractions(domain.geometry.points))
    return not anywhere(domain.comm, np.abs(jumps - np.rint(jumps)) > _EXACT / 10)


def _is_affine(domain: MeshDomain, nodes: Array) -> bool:
    """Whether each element has one Jacobian, judged in its own axes, as it may be thin."""
    geometry = domain.geometry
    jacobians = geometry.slopes(geometry.points, nodes)
    inverses = invert(jacobians[:, :1])[0]
    places = np.abs(geometry.points[geometry.cells]).max(axis=1)
    rounding = 32 * EPSILON * np.abs(inverses) @ places[:, None, :, None]
    distortion = np.abs(inverses @ (jacobians - jacobians[:, :1]))
    return not anywhere(domain.comm, ~(distortion <= 2 * _EXACT + rounding))


def _jumps(domain: MeshDomain, nodal: Array) -> Array:
    """How far a field on the mesh's nodes is from what the faces allow a motion."""
    return nodal[domain.geometry.cells] - domain.as_motion(nodal)
