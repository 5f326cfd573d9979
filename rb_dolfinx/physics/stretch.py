"""The shape map that changes the lattice, as a change of the materials and of the loads."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.shape import Shape
from rb_dolfinx.core.arrays import EPSILON
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.names import COORDINATES
from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.formula import ZERO, variable
from rb_dolfinx.formulas.intervals import unproven
from rb_dolfinx.formulas.parser import scope_of
from rb_dolfinx.formulas.weights import Guard
from rb_dolfinx.fullorder.stretching import Stretching
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.algebra import Matrix, Terms
from rb_dolfinx.physics.material import Material, parse_array
from rb_dolfinx.physics.pullback import PullBack
from rb_dolfinx.runtime.parallel import notify

_FLIPPED = "The Stretch flattens or reflects the cell: its determinant is not positive"
# A relative error from round-off above this gets a notice.
_TOLERATED = 1e-8


class Stretch:
    """The shape map y → F y, which deforms the lattice together with the cell. Not collective.

    The materials do not turn with it. In ``shape=[other, Stretch(...)]`` it acts last.

    Args:
        matrix: F, a nested list of numbers or formulas in the parameters, with a row for each axis
            of the cell. Its determinant must be positive, and a mirrored cell needs it diagonal.

    Raises:
        InputError: ``matrix`` is not 2 × 2 or 3 × 3.

    Example:
        >>> cell = rb.Cell.from_voxels([[0, 1], [0, 1]])  # two layers, normal to y1
        >>> shape = rb.Stretch([[1, 0], ["g", 1]])  # which tilts them
        >>> problem = rb.Conduction(cell, {0: 1, 1: 3}, parameters={"g": (0, 1)}, shape=shape)
        >>> problem.solve({"g": 1}).tensor.round(6).tolist()
        [[1.75, 0.25], [0.25, 1.75]]
    """

    def __init__(self, matrix: Any) -> None:
        try:
            shape = np.array(matrix, dtype=object).shape
        except ValueError:
            shape = ()
        if shape not in ((2, 2), (3, 3)):
            raise InputError(f"Stretch takes a 2 x 2 or 3 x 3 matrix, not {matrix!r}.")
        self._matrix = deepcopy(matrix)


ShapeMap = Shape | Stretch | Sequence[Shape | Stretch]


def split_shape(
    shape: ShapeMap | None, domain: Domain, kinematics: Kinematics, ranges: Ranges
) -> tuple[Shape | None, Stretching | None]:
    """The map that keeps the lattice, and the stretch that follows it."""
    maps: list[Any] = list(shape) if isinstance(shape, list | tuple) else [shape]
    stretch = maps.pop() if maps and isinstance(maps[-1], Stretch) else None
    if len(maps) > 1 or not all(isinstance(first, Shape | None) for first in maps):
        raise InputError(
            "shape must be Breakpoints or Displacements, a Stretch, or a list of one of the first "
            f"two and then a Stretch, not {shape!r}."
        )
    return next(iter(maps), None), stretch and _stretching(stretch, domain, kinematics, ranges)


def before_stretch(material: Material, stretching: Stretching) -> Material:
    """The material with its formulas in the coordinates before the stretch."""
    dim = stretching.kinematics.cell_dim
    old = np.array([[variable(name)] for name in COORDINATES[:dim]])
    new = algebra.times(stretching.matrix[:dim, :dim], old)
    return material.substituted(dict(zip(COORDINATES, new.flat, strict=False)))


def stretched_pull_backs(
    stretching: Stretching,
    materials: Mapping[int, Material],
    regions: Iterable[tuple[int, Matrix | None]],
) -> list[PullBack]:
    """For each phase and Jacobian, the coefficient that stores the energy of the stretched cell."""
    kinematics, size = stretching.kinematics, stretching.kinematics.strains
    adjugate, determinant = algebra.adjugate(stretching.matrix)
    forth, back = (
        stretching.load_map[:size, :size],
        _on_strains(kinematics, adjugate * (1 / determinant)),
    )

    def equivalent(material: Material) -> Material:
        free = material.expansion
        return replace(
            material,
            terms=algebra.shortest(algebra.transformed(material.terms, back)),
            inverse=algebra.shortest(algebra.transformed(material.compliance, forth.T)),
            expansion=free and list(algebra.times(forth, np.c_[free]).flat),
            conditions=material.positive,
        )

    equivalents = {phase: equivalent(material) for phase, material in materials.items()}
    return [
        _StretchedPullBack(kinematics, equivalents[phase], jacobian, materials[phase], back)
        for phase, jacobian in regions
    ]


@dataclass(frozen=True)
class _StretchedPullBack(PullBack):
    """The pull-back of the material that stands for a physical one before the stretch.

    Attributes:
        back: From the strain before the stretch to that after it.
    """

    physical: Material
    back: Matrix

    @cached_property
    def terms(self) -> Terms:
        """Â, from the physical material: the other one's thermal terms are long, and cancel."""
        border = PullBack(self.kinematics, self.physical, None).border
        transform = np.c_[algebra.times(self.back, self.to_strain), border]
        terms = algebra.transformed(self.physical.terms, transform, self.determinant)
        return algebra.shortest(terms)


def _stretching(
    stretch: Stretch, domain: Domain, kinematics: Kinematics, ranges: Ranges
) -> Stretching:
    try:
        matrix = parse_array(stretch._matrix, scope_of(ranges), [(domain.dim, domain.dim)])
    except InputError as error:
        raise InputError(f"The matrix of the Stretch: {error}") from None
    sheared = any(entry is not ZERO for entry in matrix[~np.eye(domain.dim, dtype=bool)])
    if sheared and domain.boundary == "mirror":
        raise InputError(
            'With boundary="mirror" a Stretch must be diagonal, so that the cell stays a box.'
        )
    determinant = algebra.adjugate(matrix)[1]
    if determinant.op == "number" and determinant.value <= 0:
        raise InputError(f"{_FLIPPED}.")
    guards = unproven([Guard(determinant, _FLIPPED)], ranges)
    matrix = algebra.embedded(matrix, kinematics.dim)
    load_map = algebra.embedded(_on_strains(kinematics, matrix), kinematics.loads)
    stretching = Stretching(kinematics, matrix, load_map, guards)
    if (loss := _round_off(stretching, ranges)) > _TOLERATED:
        notify(
            domain.comm,
            f"The Stretch shears the cell so far that round-off may cost {loss:.0e} of the "
            "tensor. Bounds allow for that, but a full solve does not. Narrow the ranges, or start "
            "from a cell that is sheared already.",
        )
    return stretching


def _round_off(stretching: Stretching, ranges: Ranges) -> float:
    """About the relative error of Tᵀ (T⁻ᵀ A T⁻¹) T, which no scaling of the axes raises."""
    sampler = Sampler(ranges)
    maps = stretching.load_maps(sampler.batch(sampler.survey(64, corners=64)))
    try:
        return float(EPSILON * (np.abs(np.linalg.inv(maps)) @ np.abs(maps)).max() ** 2)
    except np.linalg.LinAlgError:
        return 1.0


def _on_strains(kinematics: Kinematics, matrix: Matrix) -> Matrix:
    """From the strain after the map y → matrix y to that before it."""
    units = algebra.lift(kinematics.gradients[: kinematics.strains].T)
    strains = algebra.times(algebra.lift(kinematics.strain), kinematics.pull_back(matrix))
    return algebra.times(strains, units)
