"""What the ready-made problems share: their physics, their materials and their moving nodes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from rb_dolfinx.cell.cell import Cell
from rb_dolfinx.cell.lattice import merge_labels
from rb_dolfinx.cell.shape import Shape
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.physics.base import Parameters
from rb_dolfinx.physics.conduction import Conduction
from rb_dolfinx.physics.elasticity import Elasticity
from rb_dolfinx.physics.solids import Isotropic

Materials = Mapping[Any, Any]
TWO_PHASES = {"matrix": 0, "inclusion": 1}


def shaped_problem(
    physics: str,
    cell: Cell,
    shape: Shape,
    ranges: Parameters,
    materials: Materials | None,
    parameters: Parameters | None,
    degree: int,
    plane: str,
    *,
    slender: bool = False,
) -> Conduction | Elasticity:
    """The problem with the shape's ranges, and the user's materials or the default ones.

    Multigrid is slow on ``slender`` parts that bend, so their elasticity is factorized.
    """
    if physics not in ("conduction", "elasticity"):
        raise InputError(f"physics must be 'conduction' or 'elasticity', not {physics!r}.")
    if physics == "conduction" and plane != "strain":
        raise InputError(f"plane={plane!r} applies to physics='elasticity' only.")
    given = Ranges(parameters)
    if clash := ranges.keys() & given.keys():
        raise InputError(f"The range of {clash.pop()!r} is set by the shape's own argument.")
    own: dict[str, tuple[float, float]] = {}
    if materials is None:
        contrast = "sigma" if physics == "conduction" else "E"
        materials = {name: contrast if name == "inclusion" else 1.0 for name in cell.names}
        own = {contrast: (0.1, 10.0)} if "inclusion" in materials else {}
        if physics == "elasticity":
            materials = {name: Isotropic(E=value, nu=0.3) for name, value in materials.items()}
    options: dict[str, Any] = {"shape": shape, "degree": degree}
    options["parameters"] = {**ranges, **own, **given}
    if physics == "conduction":
        return Conduction(cell, materials, **options)
    solver = {"pc_type": "cholesky"} if slender else None
    return Elasticity(cell, materials, plane=plane, petsc_options=solver, **options)


def coincident(points: Array) -> tuple[np.ndarray, np.ndarray]:
    """Labels that are equal for points at one place, and the first point with each label."""
    labels = merge_labels(len(points), *KDTree(points).query_pairs(1e-10, output_type="ndarray").T)
    return labels, np.unique(labels, return_index=True)[1]


def nodal_field(points: Array, vectors: Array) -> Callable[[Array], Array]:
    """A vector at each node as a field for `Displacements`, whatever order the nodes take."""
    tree, rows = KDTree(points), vectors.reshape(points.shape)
    return lambda y: rows[tree.query(y[: points.shape[1]].T)[1]].T


def require_dimension(dim: int) -> None:
    """Refuse a dimension other than 2 and 3."""
    if not isinstance(dim, Integral) or dim not in (2, 3):
        raise InputError(f"dim must be 2 or 3, not {dim!r}.")
