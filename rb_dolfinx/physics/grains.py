"""Materials by plain arithmetic, which cells with thousands of phases need."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.formulas.formula import ONE
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.physics.algebra import Matrix, Terms
from rb_dolfinx.physics.material import Material
from rb_dolfinx.physics.pullback import PullBack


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
