"""Which discretization solves a problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from rb_dolfinx.cell.boundary import load_classes
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.discretization import Discretization
from rb_dolfinx.fullorder.mesh.discretization import MeshDiscretization
from rb_dolfinx.fullorder.mesh.footprint import require_room_to_solve
from rb_dolfinx.fullorder.mesh.regions import with_merged_regions
from rb_dolfinx.runtime.solver import Options


@dataclass(frozen=True)
class Job:
    """What is asked of a discretization.

    Attributes:
        certificate: The name of the certificate, if there is one.
        training_tol: The tolerance of a training run; None for a full solve.
        stored: The name of the discretization whose vectors a checkpoint holds.
    """

    certificate: Any = None
    training_tol: float | None = None
    stored: str | None = None


def choose_discretization(coefficient: Coefficient, options: Options | None, job: Job) -> str:
    """The name of the discretization for a job."""
    return "mesh"


def discretize(
    coefficient: Coefficient, options: Options | None, name: str
) -> list[Discretization]:
    """A discretization for each class of loads."""
    classes = load_classes(coefficient.domain.boundary, coefficient.kinematics)
    require_room_to_solve(coefficient.domain, coefficient.kinematics, coefficient.degree, options)
    merged = with_merged_regions(coefficient)
    return [MeshDiscretization(merged, load_class, options) for load_class in classes]
