"""Effective tensors as materials in the input format of Abaqus and CalculiX.

The two programs agree on the stiffness, and on diagonal conductivities and expansions. They read
the off-diagonal entries of those two differently, under the same keywords.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError, Notice
from rb_dolfinx.online.energies import Energies

_WIDTH = 20  # CalculiX cuts a longer number off, exponent and all
_NUMBERS_PER_LINE = 8
# Below this share of a tensor's largest entry, a value is the solver's error.
_NOISE = 1e-10
# The axes of each component, in our order and in that of the two programs.
_VOIGT = {3: ([0, 1, 0], [0, 1, 1]), 6: ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])}
_ROWS, _COLUMNS = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2])
_TRIANGLE = np.tril_indices(6)


@dataclass(frozen=True)
class Constants:
    """One material in 3D, as tensors with an index for each axis.

    Attributes:
        keyword: What ``matrix`` is: "Conductivity" or "Expansion".
        matrix: Shape ``(3, 3)``, or None for a solid that does not expand.
        stiffness: Shape ``(3, 3, 3, 3)``, or None for a conductor.
    """

    keyword: str
    matrix: Array | None
    stiffness: Array | None = None

    @classmethod
    def of(
        cls, physics: str, tensor: Array, expansion: Array | None, across: float = 1.0
    ) -> Constants:
        """From our matrices. A plane material gets a third axis that is coupled to nothing.

        Plane strain and plane stress then both have the given behaviour in the plane. The constants
        along that axis are ``across`` times those in the plane.
        """
        if physics == "conduction":
            conductivity = across * tensor.diagonal().mean() * np.eye(3)
            conductivity[: len(tensor), : len(tensor)] = tensor
            return cls("Conductivity", conductivity)
        own, (rows, columns) = len(tensor), _VOIGT[len(tensor)]
        voigt = across * tensor.diagonal().mean() * np.eye(6)
        voigt[:own, :own] = tensor
        index = np.array([[0, 0, 4], [0, 0, 5], [4, 5, 3]])
        index[rows, columns] = index[columns, rows] = range(own)
        strain = None
        if expansion is not None:
            strain = np.pad(expansion, (0, 6 - own))[index] / (2 - np.eye(3))
        return cls("Expansion", strain, voigt[index][..., index])

    @property
    def is_portable(self) -> bool:
        """Whether both programs read the same numbers alike: ``matrix`` is diagonal."""
        if self.matrix is None:
            return True
        return bool(np.abs(np.triu(self.matrix, 1)).max() <= _NOISE * np.abs(self.matrix).max())

    def in_principal_axes(self, dim: int) -> tuple[Array, Constants]:
        """A rotation of the first ``dim`` axes, as columns, and the portable constants in them."""
        assert self.matrix is not None
        axes = np.eye(3)
        axes[:dim, :dim] = np.linalg.eigh(self.matrix[:dim, :dim])[1]
        axes[:, 0] *= np.sign(np.linalg.det(axes))
        stiffness = self.stiffness
        if stiffness is not None:
            pairs = np.kron(axes, axes)
            stiffness = (pairs.T @ stiffness.reshape(9, 9) @ pairs).reshape(stiffness.shape)
        return axes, Constants(self.keyword, axes.T @ self.matrix @ axes, stiffness)

    def lines(self, name: str) -> list[str]:
        """The material. Unless portable, it is CalculiX's, with Abaqus's line in a comment."""
        lines = [f"*Material, name={name}"]
        if self.stiffness is not None:
            voigt = self.stiffness[_ROWS, _COLUMNS][:, _ROWS, _COLUMNS]
            lines += ["*Elastic, type=ANISOTROPIC", *data_lines(voigt[_TRIANGLE])]
        if self.matrix is None:
            return lines
        if self.is_portable:
            return [*lines, f"*{self.keyword}, type=ORTHO", *data_lines(self.matrix.diagonal())]
        for_calculix = self.matrix[_ROWS, _COLUMNS]
        if self.stiffness is None:
            for_abaqus = self.matrix[np.tril_indices(3)]
        else:
            for_abaqus = for_calculix * [1, 1, 1, 2, 2, 2]
        return [
            *lines,
            f"*{self.keyword}, type=ANISO",
            *data_lines(for_calculix),
            "** The line above is for CalculiX. For Abaqus, put this one in its place:",
            f"** {data_lines(for_abaqus)[0]}",
        ]


def material_card(energies: Energies, expansion: Callable[[], Array], name: str) -> str:
    """The text of `Result.card`. It takes a result's parts, since `Result` imports this module.

    Args:
        energies: The inside of a result at one point.
        expansion: Gives its thermal expansion. It is called only if there is one.
        name: The material's name.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,79}", name):
        raise InputError(
            "A material's name is an ASCII letter followed by at most 79 letters, digits, "
            f"underscores or hyphens, not {name!r}."
        )
    kinematics, points = energies.kinematics, energies.upper.shape[:-2]
    if np.prod(points) != 1:
        raise InputError(
            f"A card holds one material, but this result has points of shape {points}. Evaluate "
            "one point, or export a field."
        )
    size = kinematics.strains
    tensor = energies.upper[..., :size, :size].reshape(size, size)
    require_material(kinematics.name, tensor)
    strain = expansion().reshape(size) if kinematics.thermal else None
    constants = Constants.of(kinematics.name, tensor, strain)
    if not constants.is_portable:
        warnings.warn(
            f"Abaqus and CalculiX read an anisotropic *{constants.keyword} differently. This card "
            "is for CalculiX; its last line holds the numbers for Abaqus.",
            Notice,
            stacklevel=3,
        )
    return "\n".join(constants.lines(name)) + "\n"


def require_material(physics: str, tensors: Array) -> None:
    """Refuse tensors that the two programs have no material for."""
    if physics not in ("conduction", "elasticity"):
        raise InputError(
            f"Only conduction and elasticity can be written for Abaqus or CalculiX, not {physics}."
        )
    if not np.isfinite(tensors).all():
        raise InputError("The tensor is not finite, so it cannot be written as a material.")
    noise = _NOISE * np.abs(tensors).max(axis=(-2, -1), keepdims=True)
    if (np.abs(tensors - tensors.swapaxes(-1, -2)) > noise).any():
        raise InputError("The tensor is non-symmetric; Abaqus and CalculiX take symmetric ones.")
    if (np.linalg.eigvalsh(tensors)[..., :1, None] <= noise).any():
        raise InputError(
            "The tensor is singular or nearly so: under some load the cell carries less than "
            f"{_NOISE:g} of its largest entry. Abaqus and CalculiX need a positive definite one."
        )


def data_lines(values: Iterable[float]) -> list[str]:
    """Real numbers, eight to a line."""
    texts = [number(value) for value in values]
    starts = range(0, len(texts), _NUMBERS_PER_LINE)
    return [", ".join(texts[start : start + _NUMBERS_PER_LINE]) for start in starts]


def number(value: float) -> str:
    """A number with as many digits as fit in a field, which are at least 13."""
    text, decimals = repr(float(value) + 0.0), 15
    while len(text) > _WIDTH:
        mantissa, exponent = f"{value:.{decimals}e}".split("e")
        text, decimals = f"{mantissa}e{int(exponent)}", decimals - 1
    return text
