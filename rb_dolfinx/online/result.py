"""Effective tensors with their bounds, and what engineers derive from them."""

from __future__ import annotations

import warnings
from functools import cached_property, reduce
from itertools import permutations
from typing import Any

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import CertificateError, InputError, Notice
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.online.cards import material_card
from rb_dolfinx.online.compliance import NO_STIFFNESS, Compliance
from rb_dolfinx.online.energies import Energies, describe_scope
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.rotation import rotated_energies

# A direction whose lower bound keeps this share of it is proven soft, but not free.
_PROVEN_SHARE = 0.1
# Below this share of the mean conductivity, an effective one is the solver's error.
_BLOCKED = 1e-12


class Result:
    """The effective tensor at one or many points, with its bracket.

    `Model.evaluate` and `Problem.solve` make results. Below, A_h is the finite-element tensor, or
    the tensor of the continuous cell problem under the "exact" certificate. Nothing in it is
    collective.

    Attributes:
        certified: Whether the bracket is proven, as opposed to estimated or left out.

    Example:
        >>> model = rb.train(rb.library.laminate())
        >>> result = model.evaluate({"fraction": 0.5, "sigma": 3.0})
        >>> print(result.lower[1, 1].round(6), result.tensor[1, 1].round(6), result.certified)
        1.5 1.5 True
    """

    def __init__(self, energies: Energies) -> None:
        self._energies, self._kinematics = energies, energies.kinematics
        self._strains = energies.kinematics.strains
        self.certified = energies.certified and energies.gap is not None

    @cached_property
    def tensor(self) -> Array:
        """The tensor, of shape ``(..., m, m)``. If symmetric, A_h ≤ tensor as matrices."""
        return np.ascontiguousarray(self._block(self._energies.upper))

    @cached_property
    def lower(self) -> Array:
        """The other end of the bracket: lower ≤ A_h as matrices."""
        if not self._energies.symmetric:
            raise CertificateError(
                "A non-symmetric tensor has no lower bound, since such matrices have no order. "
                "Oversampling gives one too. Use .bound, which limits the error of each entry."
            )
        return self.tensor - self._block(self._energies.known_gap)

    @cached_property
    def bound(self) -> Array:
        """An entrywise bound: |tensor - A_h| ≤ bound.

        With oversampling it is infinite where the basis is too small to give one.
        """
        roots, bound = self._root_gaps[: self._strains], np.empty(self.tensor.shape)
        np.multiply(roots[:, None], roots, out=np.moveaxis(bound, (-2, -1), (0, 1)), order="C")
        return bound

    @cached_property
    def relative_bound(self) -> Array:
        """The largest bound[i, i] / tensor[i, i] at each point, which ``tol`` limits."""
        energies = self._energies
        return _largest(relative_widths(self._kinematics, energies.upper, energies.known_gap))

    @property
    def thermal_stress(self) -> Array:
        """β in: mean stress = tensor @ strain - β ΔT. Shape ``(..., m)``."""
        if not self._kinematics.thermal:
            raise InputError("No material of this problem has a thermal expansion `alpha`.")
        return -self._energies.upper[..., : self._strains, self._strains]

    @property
    def thermal_stress_bound(self) -> Array:
        """An entrywise bound on the error of `thermal_stress`."""
        count = self.thermal_stress.shape[-1]
        roots = self._root_gaps
        return np.moveaxis(roots[:count] * roots[count:], 0, -1).copy()

    @property
    def thermal_expansion(self) -> Array:
        """The strain per unit ΔT of the unloaded material, with engineering shear."""
        stress, compliance = self.thermal_stress, self._compliance
        if compliance.singular.any():
            raise InputError(
                "The stiffness is singular: the cell offers no resistance to some strain, so its "
                "expansion is not determined. Use thermal_stress."
            )
        return np.einsum("...ij,...j->...i", compliance.matrix, stress)

    @property
    def thermal_expansion_bound(self) -> Array:
        """An entrywise bound on the error of `thermal_expansion`.

        It is infinite where the lower end of the bracket is not positive definite.
        """
        expansion = self.thermal_expansion
        load = np.concatenate([expansion, np.ones_like(expansion[..., :1])], axis=-1)
        roots = np.sqrt(_diagonal(self.tensor))
        spectrum, axes = np.linalg.eigh(self.lower / roots[..., None] / roots[..., None, :])
        axes = axes / roots[..., None]
        definite = spectrum[..., :1] > 0
        compliance = (axes**2 / np.where(definite, spectrum, 1.0)[..., None, :]).sum(axis=-1)
        return np.where(
            definite, np.sqrt(self._energies.stress_error(load)[..., None] * compliance), np.inf
        )

    def rotated(self, R: Any) -> Result:
        """The result for the cell turned by ``R``, with its bracket and thermal terms.

        Not collective.

        Args:
            R: Angles in radians about y2, or matrices whose columns are the cell's axes in the new
                frame. They broadcast against the points. An array whose shape ends in (2, 2) or
                (3, 3) is read as matrices.

        Returns:
            A new result, without correctors.

        Raises:
            InputError: A matrix is not a proper rotation, or the shapes do not broadcast.
        """
        return Result(rotated_energies(self._energies, R))

    def tortuosity(self) -> Array:
        """The mean conductivity over the effective one, along each axis. Not collective.

        For pores of conductivity 1 in an insulating solid, the mean is the porosity. With bounds,
        the true value lies between this one and this one times ``tensor[i, i] / lower[i, i]``.

        Returns:
            An array of shape ``(..., dim)``. It is infinite along an axis that does not conduct.

        Raises:
            InputError: The physics is not conduction.
            CertificateError: The result does not know its mean conductivity.
        """
        if self._kinematics.name != "conduction":
            raise InputError("Tortuosity belongs to conduction.")
        if self._energies.mean is None:
            raise CertificateError(
                "This result does not know the cell's mean conductivity. That is so after a "
                "rotation, for a model file of version 1, and for a material that varies within "
                "its phase under a shape map, or is not affine in the parameters."
            )
        effective = _diagonal(self.tensor)
        mean = np.broadcast_to(self._energies.mean(), effective.shape)
        conducts = effective > _BLOCKED * mean
        return np.divide(mean, effective, out=np.full(effective.shape, np.inf), where=conducts)

    def engineering_constants(self) -> dict[str, Array]:
        """Young's moduli "Ex", Poisson's ratios "nuxy" and shear moduli "Gxy", by direction.

        "nuxy" is the contraction along y under a pull along x. In plane strain these are the
        constants of the material as it is held out of plane. Not collective.

        A singular stiffness, as of rods in a void, has a modulus of 0 for each load that it cannot
        carry. "nuxy" is undefined unless both "Ex" and "Ey" are positive: it is then NaN, with a
        `Notice`. Less than 1e-10 of the largest stiffness counts as none.

        Returns:
            For each name, an array with one value for each point.

        Raises:
            InputError: The result is not of elasticity.
        """
        compliance = self._compliance
        axes = "xyz"[: self._kinematics.dim]
        shears = ["xy"] if len(axes) == 2 else ["yz", "xz", "xy"]
        names = [f"E{axis}" for axis in axes] + [f"G{plane}" for plane in shears]
        constants = dict(zip(names, map(compliance.modulus, np.eye(len(names))), strict=True))
        for (i, pulled), (j, other) in permutations(enumerate(axes), 2):
            along, across = constants[f"E{pulled}"], constants[f"E{other}"]
            ratio = -compliance.matrix[..., j, i] * along
            constants[f"nu{pulled}{other}"] = np.where((along > 0) & (across > 0), ratio, np.nan)[
                ()
            ]
        if undefined := [name for name, values in constants.items() if np.isnan(values).any()]:
            message = (
                f"{', '.join(undefined)} are undefined, and NaN, where a Young's modulus is 0."
            )
            warnings.warn(f"The stiffness is singular: {message}", Notice, stacklevel=2)
        return constants

    def young_modulus(self, direction: Any) -> Array:
        """Young's modulus under a pull along ``direction``, which broadcasts against the points.

        Not collective.

        Args:
            direction: Non-zero vectors of any length, of shape ``(..., dim)``.

        Returns:
            The modulus for each point and direction. It is 0 where a singular stiffness cannot
            carry the pull.

        Raises:
            InputError: A direction is invalid, or the result is not of elasticity.
        """
        kinematics, ray = self._kinematics, real_array(direction, "direction")
        if ray.shape[-1:] != (kinematics.dim,) or not (
            np.isfinite(ray).all() and ray.any(-1).all()
        ):
            raise InputError(f"A direction is a non-zero vector of {kinematics.dim} components.")
        compliance = self._compliance
        pull = (ray[..., :, None] * ray[..., None, :]).reshape(*ray.shape[:-1], -1)
        stress = pull @ kinematics.gradients[: self._strains].T / (ray * ray).sum(-1, keepdims=True)
        return compliance.modulus(stress)

    def card(self, *, name: str = "CELL") -> str:
        """The text of an Abaqus or CalculiX material, with the thermal expansion. Not collective.

        Where the two programs read a tensor differently, a `Notice` says so: the card is then for
        CalculiX, and a comment in it holds the line for Abaqus.

        Args:
            name: The material's name: a letter, then up to 79 letters, digits, "_" or "-".

        Returns:
            The lines from ``*Material`` on.

        Raises:
            InputError: The name is invalid, the result has several points, or its tensor is not
                symmetric and positive definite.
        """
        return material_card(self._energies, lambda: self.thermal_expansion, name)

    def __repr__(self) -> str:
        points = self.tensor.shape[:-2]
        where = f" at {' x '.join(map(str, points))} points" if points else ""
        lines = [f"Effective {self._kinematics.name} tensor{where}"]
        if not points:
            with np.printoptions(precision=6, suppress=False):
                noise = np.abs(self.tensor) < 1e-13 * np.abs(self.tensor).max()
                lines.append(str(np.where(noise, 0.0, self.tensor)))
        elif self.tensor.size:
            entries = _diagonal(self.tensor)
            lines.append(f"  diagonal from {entries.min():.6g} to {entries.max():.6g}")
        if self._energies.gap is not None and self.tensor.size:
            kind = "certified" if self.certified else "estimated"
            lines.append(f"  {kind} relative bound {self.relative_bound.max():.2e}")
            lines.append(f"  {describe_scope(self._energies.exact)}")
        return "\n".join(lines)

    @property
    def _compliance(self) -> Compliance:
        if self._kinematics.name != "elasticity":
            raise InputError("Engineering constants belong to elasticity.")
        return Compliance(self.tensor)

    def _block(self, matrices: Array) -> Array:
        return matrices[..., : self._strains, : self._strains]

    @property
    def _root_gaps(self) -> Array:
        """One row for each load, so that NumPy's inner loops run along the points."""
        gaps = np.moveaxis(_diagonal(self._energies.known_gap), -1, 0)
        return np.sqrt(np.abs(gaps, order="C"))  # a checked gap is negative by round-off only


def relative_widths(kinematics: Kinematics, energy: Array, gap: Array) -> Array:
    """gap_ii / tensor_ii for each load; one with no stiffness is measured against the stiffest."""
    scale = _diagonal(energy).copy()
    own = scale[..., : kinematics.strains]
    stiffest = np.maximum(_largest(own), 0.0)[..., None]
    width = np.abs(_diagonal(gap))
    unproven = own - width[..., : kinematics.strains] <= _PROVEN_SHARE * own
    np.copyto(own, stiffest, where=unproven & (own < NO_STIFFNESS * stiffest))
    return np.divide(width, scale, out=np.zeros_like(width), where=scale > 0)


def _largest(rows: Array) -> Array:
    """The maximum along the last axis; NumPy's own is slow where that axis is short."""
    return reduce(np.maximum, np.moveaxis(rows, -1, 0))


def _diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def energies_of(result: Result) -> Energies:
    """The inside of a result, for the other layers."""
    return result._energies
