"""Rotations: how they are given, and what they do to loads, energies and brackets."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.online.energies import Energies
from rb_dolfinx.online.kinematics import Kinematics

# The largest entry of RᵀR - I that passes. A rotation rounded to six decimals stays below it.
_TOLERANCE = 2e-6
# The round-off of one entry of Tᵀ A T, as a share of the products that it sums.
_ROUND_OFF = 16 * np.finfo(float).eps
# So many points at a time stay in the cache.
_CHUNK = 1024


def rotation_matrices(R: Any, dim: int) -> Array:
    """Checked rotations, of shape ``(..., dim, dim)``.

    Args:
        R: Angles in radians about y2, or matrices whose columns are the old axes in the new frame.
            An array whose shape ends in (2, 2) or (3, 3) always holds matrices, so angles of such
            a shape must be flattened first. A 2 × 2 matrix turns about y2, as any must in 2D.
        dim: The dimension of space.

    Raises:
        InputError: A value is not finite, or a matrix is not a proper rotation to about 1e-6.
            One that is within that becomes the nearest rotation.
    """
    given = real_array(R, "A rotation")
    if not np.isfinite(given).all():
        raise InputError("A rotation must be finite.")
    if given.shape[-2:] not in ((2, 2), (3, 3)):
        cos, sin = np.cos(given), np.sin(given)
        matrices = np.stack([cos, -sin, sin, cos], axis=-1).reshape(*given.shape, 2, 2)
    else:
        if given.shape[-1] > dim:
            tilt = np.abs([given[..., 2, :], given[..., 2]] - np.eye(3)[2]).max(axis=(0, -1))
            _refuse(tilt > _TOLERANCE, "in 2D it must leave the axis y2 as it is")
        matrices = _orthonormalized(given[..., :dim, :dim])
    if matrices.shape[-1] == dim:
        return matrices
    spatial = np.zeros((*matrices.shape[:-2], 3, 3))
    spatial[..., :2, :2], spatial[..., 2, 2] = matrices, 1.0
    return spatial


def strain_rotation(kinematics: Kinematics, R: Any) -> Array:
    """T, which takes loads in the new frame to loads in the old: the rotated energy is Tᵀ A T.

    Its shape is ``(..., loads, loads)``, and ``R`` is as in `rotation_matrices`.
    """
    return _on_loads(kinematics, rotation_matrices(R, kinematics.dim))


def rotated_energies(energies: Energies, R: Any) -> Energies:
    """The energies of the turned cell, with ``R`` broadcast against their points."""
    kinematics, turns = energies.kinematics, rotation_matrices(R, energies.kinematics.dim)
    try:
        points = np.broadcast_shapes(energies.upper.shape[:-2], turns.shape[:-2])
    except ValueError:
        raise InputError(
            f"Rotations of shape {turns.shape[:-2]} do not broadcast against points of shape "
            f"{energies.upper.shape[:-2]}."
        ) from None

    def flat(matrices: Array) -> Array:
        entry = matrices.shape[-2:]
        return np.broadcast_to(matrices, (*points, *entry)).reshape(-1, *entry)

    shared = _on_loads(kinematics, turns.reshape(1, *turns.shape[-2:])) if turns.ndim == 2 else None
    turns = flat(turns)
    old = [flat(a) for a in (energies.upper, energies.gap) if a is not None]
    new = [np.empty(a.shape) for a in old]
    for start in range(0, len(turns), _CHUNK):
        span = slice(start, start + _CHUNK)
        transform = _on_loads(kinematics, turns[span]) if shared is None else shared
        upper = old[0][span]
        new[0][span] = congruence(upper, transform, energies.symmetric)
        if energies.gap is not None:
            new[1][span] = congruent_gap(upper, old[1][span], transform, energies.symmetric)
    upper, *gap = (a.reshape(*points, *a.shape[1:]) for a in new)
    # Only the diagonal of the mean coefficient is known, which is too little to turn it.
    return replace(energies, upper=upper, gap=gap[0] if gap else None, mean=None)


def _orthonormalized(matrices: Array) -> Array:
    """The nearest rotations, by Newton–Schulz steps, each of which squares the defect."""
    identity = np.eye(matrices.shape[-1])
    _refuse(np.abs(matrices) > 1 + _TOLERANCE, "its columns are not unit vectors", axes=(-2, -1))
    defect = matrices.swapaxes(-1, -2).copy() @ matrices - identity
    _refuse(np.abs(defect) > _TOLERANCE, "its columns are not orthonormal", axes=(-2, -1))
    _refuse(np.linalg.det(matrices) < 0, "it is a reflection, with determinant -1")
    while np.abs(defect).max(initial=0.0) > 1e-15:
        matrices = matrices - matrices @ defect / 2
        defect = -0.75 * defect @ defect
    return matrices


def _refuse(faulty: Any, reason: str, axes: tuple[int, ...] = ()) -> None:
    if faulty.any():
        first = np.argwhere(faulty.any(axis=axes))[0].tolist()
        raise InputError(f"The matrix{f' at {first}' if first else ''} is no rotation: {reason}.")


def _on_loads(kinematics: Kinematics, turns: Array) -> Array:
    """A gradient G in the new frame is G R in the old, and Rᵀ G R if the unknown is a vector."""
    loads, dim, points = kinematics.loads, kinematics.dim, turns.shape[:-2]
    strain = np.eye(loads, kinematics.strains) @ kinematics.strain
    pair = [a.reshape(loads, -1, dim) for a in (strain, kinematics.gradients)]
    entries = turns.reshape(-1, dim * dim)
    if kinematics.has_rotations:
        table = np.einsum("sij,tab->aibjst", *pair)
        entries = np.einsum("pa,pb->pab", entries, entries).reshape(-1, dim**4)
    else:
        table = np.einsum("scj,tcb->bjst", *pair)
    transform = (entries @ table.reshape(-1, loads**2)).reshape(*points, loads, loads)
    if kinematics.thermal:
        transform[..., -1, -1] = 1.0
    return transform


def congruence(matrices: Array, transform: Array, symmetric: bool) -> Array:
    """Tᵀ A T, for stacks of matrices."""
    product = transform.swapaxes(1, 2).copy() @ (matrices @ transform)
    return (product + product.swapaxes(1, 2)) / 2 if symmetric else product


def congruent_gap(upper: Array, gap: Array, transform: Array, symmetric: bool) -> Array:
    """The gap below Tᵀ A T. A congruence keeps the order of symmetric matrices.

    Without symmetry only |error_ij| ≤ d_i d_j is known, with d² the gap's diagonal, and that
    holds again for |T|ᵀ d.
    """
    sizes = np.abs(transform)

    def spread(diagonal: Array) -> Array:
        return np.einsum("...i,...ij->...j", np.sqrt(np.abs(diagonal)), sizes) ** 2

    if symmetric:
        rotated = congruence(gap, transform, True)
        widths = _ROUND_OFF * spread(upper.diagonal(0, 1, 2))
    else:
        rotated, largest = np.zeros(gap.shape), np.abs(upper).max(axis=(1, 2))
        known = np.abs(gap.diagonal(0, 1, 2)) + _ROUND_OFF * largest[:, None]
        unbounded = np.isinf(known).any(axis=1, keepdims=True)
        widths = np.where(unbounded, np.inf, spread(np.where(unbounded, 0.0, known)))
    np.einsum("pii->pi", rotated)[...] += widths
    return rotated
