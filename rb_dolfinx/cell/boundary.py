"""The conditions on a cell's faces, and the classes of loads that share one space of fields."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.online.kinematics import Kinematics

# These take the cell as a sample that stands alone. It is neither repeated nor reflected.
UNIFORM = ("dirichlet", "neumann")
BOUNDARIES = ("periodic", "mirror", *UNIFORM)
NOT_PERIODIC_ADVICE = (
    'If the cell is not periodic, pass boundary="mirror" for a box, or "dirichlet" or "neumann" '
    "for any outline."
)

# For each component and axis: whether the component vanishes on both faces. Empty if none does.
Parity = tuple[tuple[bool, ...], ...]


@dataclass(frozen=True)
class LoadClass:
    """Loads whose correctors meet the same conditions. Those of two classes are orthogonal.

    Attributes:
        loads: Their indices.
        odd: For each component and axis: whether the component vanishes on both faces. Under
            "mirror" it does if it changes sign in the reflection. Under "periodic" this is empty.
        uniform_traction: Whether the corrector is held by its mean strain alone, as under
            "neumann".
    """

    loads: tuple[int, ...]
    odd: Parity = ()
    uniform_traction: bool = False


def require_boundary(boundary: object) -> None:
    """Refuse an unknown kind of boundary."""
    if not isinstance(boundary, str) or boundary not in BOUNDARIES:
        raise InputError(f"boundary must be one of {list(BOUNDARIES)}, not {boundary!r}.")


def load_classes(boundary: str, kinematics: Kinematics) -> list[LoadClass]:
    """The loads of a physics, sorted by the symmetry that the boundary gives their correctors."""
    loads = tuple(range(kinematics.loads))
    if boundary == "periodic":
        return [LoadClass(loads)]
    if boundary in UNIFORM:
        held = ((boundary == "dirichlet",) * kinematics.cell_dim,) * kinematics.components
        return [LoadClass(loads, held, uniform_traction=boundary == "neumann")]
    classes: dict[Parity, list[int]] = {}
    for load, signs in enumerate(kinematics.load_signs):
        odd = signs * kinematics.component_signs < 0
        classes.setdefault(tuple(map(tuple, np.asarray(odd).tolist())), []).append(load)
    return [LoadClass(tuple(loads), odd) for odd, loads in classes.items()]


def stream_class(boundary: str, kinematics: Kinematics, own: LoadClass) -> LoadClass:
    """In 2D conduction, the class of the stream functions of a class's fluxes.

    A stream function is constant along a closed face, so under "mirror" the two classes swap.
    It is linear where the normal flux is uniform, so "dirichlet" and "neumann" swap too.
    """
    if boundary in UNIFORM:
        return load_classes(UNIFORM[boundary == "dirichlet"], kinematics)[0]
    return next((c for c in load_classes(boundary, kinematics) if c != own), own)


def motion_parity(boundary: str, dim: int, axis: int) -> Parity:
    """That of one component of a shape map's displacement.

    A mirror plane may slide in itself. Uniform conditions would change with the boundary's nodes.
    """
    if boundary == "periodic":
        return ()
    return (tuple(other == axis or boundary in UNIFORM for other in range(dim)),)


def carried_stresses(domain: Domain, kinematics: Kinematics) -> Array:
    """The uniform stresses with no traction on the faces that holes cut, as orthonormal rows."""
    if not len(domain.cut_normals):
        return np.eye(kinematics.strains)
    stresses = kinematics.along(domain.dim, kinematics.strain).reshape(-1, domain.dim)
    tractions = (stresses @ domain.cut_normals.T).reshape(kinematics.strains, -1)
    return scipy.linalg.null_space(tractions.T, rcond=1e-9).T
