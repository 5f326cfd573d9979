"""A material in a deformed region, seen from the reference cell."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rb_dolfinx.formulas.formula import ONE, ZERO, Formula
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.algebra import Matrix, Terms
from rb_dolfinx.physics.material import Material


@dataclass(frozen=True)
class PullBack:
    """Â = det J · Tᵀ A T, where T takes a state on the reference cell to the elastic strain.

    Attributes:
        jacobian: J, or None if there is no shape map, and the state holds the strain itself.
    """

    kinematics: Kinematics
    material: Material
    jacobian: Matrix | None

    @property
    def determinant(self) -> Formula:
        """det J."""
        return ONE if self.jacobian is None else self._adjugate[1]

    @cached_property
    def terms(self) -> Terms:
        """Â."""
        transform = np.c_[self.to_strain, self.border]
        return algebra.transformed(self.material.terms, transform, self.determinant)

    @property
    def to_strain(self) -> Matrix:
        """The columns of T that act on the gradient."""
        kinematics = self.kinematics
        if self.jacobian is None:
            return algebra.lift(np.eye(kinematics.strains))
        inverse = algebra.embedded(self._adjugate[0] * (1 / self.determinant), kinematics.dim)
        chain = np.kron(algebra.lift(np.eye(kinematics.components)), inverse.T)
        return algebra.times(algebra.lift(kinematics.strain), chain)

    @cached_property
    def inverse_terms(self) -> Terms:
        """The inverse of Â's block, bordered by minus the expansion. Â must be definite."""
        strains, loads = self.kinematics.strains, self.kinematics.loads
        transform = algebra.lift(np.eye(strains, loads)) if self.jacobian is None else self.jacobian
        border = np.full((loads, loads), ZERO, object)
        border[:strains, strains:], border[strains:, :strains] = self.border, self.border.T
        terms = algebra.transformed(self.material.compliance, transform, 1 / self.determinant)
        return algebra.merge([*terms.items(), *algebra.split(border).items()])

    @cached_property
    def softness(self) -> Formula:
        """A lower bound c of the energy density over |sym ∇u|² (or |∇u|², without rotations).

        The gradient on the right is physical, but weighted to be no less than the reference one.
        """
        return self.material_softness * self.distortion

    @cached_property
    def material_softness(self) -> Formula:
        """The same bound in the physical cell."""
        gradients = self.kinematics.gradients[: self.kinematics.strains]
        return self.material.softness(gradients @ gradients.T)

    @cached_property
    def distortion(self) -> Formula:
        """A lower bound of the physical ∫|∇u|² over the reference one."""
        if self.jacobian is None:
            return ONE
        stretch = algebra.largest_eigenvalue(algebra.times(self.jacobian.T, self.jacobian))
        return self.determinant / stretch

    @property
    def law(self) -> Terms:
        """The physical stress, from the strain and the temperature."""
        identity = algebra.lift(np.eye(self.kinematics.strains))
        elastic = np.c_[identity, self.border]
        return algebra.merge(
            (formula * weight, part)
            for formula, matrix in self.material.terms.items()
            for weight, part in algebra.split(algebra.times(algebra.lift(matrix), elastic)).items()
        )

    @cached_property
    def _adjugate(self) -> tuple[Matrix, Formula]:
        assert self.jacobian is not None
        return algebra.adjugate(self.jacobian)

    @cached_property
    def border(self) -> Matrix:
        """Minus the expansion as a column, or no column at all."""
        expansion = self.material.expansion or [ZERO] * self.kinematics.strains
        return np.array([[-entry] for entry in expansion], object)[
            :, : int(self.kinematics.thermal)
        ]
