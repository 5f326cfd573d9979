"""The conditions on a cell's faces, and the classes of loads that share one space of fields."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rb_dolfinx.core.errors import InputError
from rb_dolfinx.online.kinematics import Kinematics

BOUNDARIES = ("periodic", "mirror")
NOT_PERIODIC_ADVICE = 'A sample in a box needs no periodic faces with boundary="mirror".'

# For each component and axis: whether the component vanishes on both faces. Empty if none does.
Parity = tuple[tuple[bool, ...], ...]


@dataclass(frozen=True)
class LoadClass:
    """Loads whose correctors meet the same conditions. Those of two classes are orthogonal.

    Attributes:
        loads: Their indices.
        odd: Under "mirror", for each component and axis: whether the component changes sign in
            the reflection, and so vanishes on both faces. Otherwise it is empty.
    """

    loads: tuple[int, ...]
    odd: Parity = ()


def require_boundary(boundary: object) -> None:
    """Refuse an unknown kind of boundary."""
    if not isinstance(boundary, str) or boundary not in BOUNDARIES:
        raise InputError(f"boundary must be one of {list(BOUNDARIES)}, not {boundary!r}.")


def load_classes(boundary: str, kinematics: Kinematics) -> list[LoadClass]:
    """The loads of a physics, sorted by the symmetry that the boundary gives their correctors."""
    if boundary != "mirror":
        return [LoadClass(tuple(range(kinematics.loads)))]
    classes: dict[Parity, list[int]] = {}
    for load, signs in enumerate(kinematics.load_signs):
        odd = signs * kinematics.component_signs < 0
        classes.setdefault(tuple(map(tuple, np.asarray(odd).tolist())), []).append(load)
    return [LoadClass(tuple(loads), odd) for odd, loads in classes.items()]


def stream_class(boundary: str, kinematics: Kinematics, own: LoadClass) -> LoadClass:
    """In 2D conduction, the class of the stream functions of a class's fluxes.

    A stream function is constant along a closed face, so under "mirror" the two classes swap.
    """
    return next((c for c in load_classes(boundary, kinematics) if c != own), own)


def motion_parity(boundary: str, dim: int, axis: int) -> Parity:
    """That of one component of a shape map's displacement, which keeps each face in its plane."""
    return () if boundary == "periodic" else (tuple(other == axis for other in range(dim)),)
