"""Which discretization solves a problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rb_dolfinx.cell.boundary import load_classes
from rb_dolfinx.core.errors import CertificateError
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.discretization import Discretization
from rb_dolfinx.fullorder.mesh.discretization import MeshDiscretization
from rb_dolfinx.fullorder.mesh.footprint import require_room_to_solve
from rb_dolfinx.fullorder.mesh.regions import with_merged_regions
from rb_dolfinx.fullorder.stokes.choice import flow_discretizations
from rb_dolfinx.fullorder.stokes.coefficient import FlowCoefficient
from rb_dolfinx.fullorder.voxels.discretization import voxel_discretizations
from rb_dolfinx.fullorder.voxels.exact.splines import ESTIMATE_ADVICE, spline_obstacle
from rb_dolfinx.runtime.logs import log
from rb_dolfinx.runtime.solver import Options

# Numbers of unknowns, by dimension: where a factorization is faster than any iteration, and where
# matrices still take no more than a few minutes and gigabytes.
_SMALL, _AFFORDABLE = {2: 10_000, 3: 2000}, {2: 600_000, 3: 400_000}
_HIGHEST_CONTRAST = {2: 2e3, 3: 1e5}
_TIGHTEST = 1e-7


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
    """The name of the discretization for a job. Both give the same tensor."""
    comm, domain = coefficient.domain.comm, coefficient.domain
    if isinstance(coefficient, FlowCoefficient):
        return "flow"
    if domain.voxels is None or coefficient.inner_phases:
        return "mesh"
    if job.certificate == "exact" and _needs_splines(coefficient):
        reason = _voxel_obstacle(coefficient, options, Job(stored=job.stored))
        refusal = spline_obstacle(coefficient)
        # The mesh has balanced fluxes of its own, but no balanced stresses.
        if reason and not refusal and coefficient.kinematics.components > 1:
            refusal = f"it solves an elastic image with no matrix, but {reason}. {ESTIMATE_ADVICE}"
        if refusal:
            raise CertificateError(f"The exact certificate does not apply here: {refusal}.")
    else:
        reason = _voxel_obstacle(coefficient, options, job)
        if not reason and job.stored != "voxels":
            reason = _mesh_advantage(coefficient, job)
    if reason:
        log(comm, "The image is solved on its mesh, since %s", reason)
        return "mesh"
    log(comm, "The image is solved with no matrix: conjugate gradients, preconditioned by the FFT")
    return "voxels"


def discretize(
    coefficient: Coefficient, options: Options | None, name: str
) -> list[Discretization]:
    """A discretization for each class of loads."""
    classes = load_classes(coefficient.domain.boundary, coefficient.kinematics)
    if isinstance(coefficient, FlowCoefficient):
        return flow_discretizations(coefficient, classes, options)
    if name == "voxels":
        return voxel_discretizations(coefficient, classes)
    require_room_to_solve(coefficient.domain, coefficient.kinematics, coefficient.degree, options)
    merged = with_merged_regions(coefficient)
    return [MeshDiscretization(merged, load_class, options) for load_class in classes]


def _needs_splines(coefficient: Coefficient) -> bool:
    """Whether an image has a material for each phase, and no stream function on its mesh."""
    domain, scalar = coefficient.domain, coefficient.kinematics.components == 1
    return coefficient.by_phase and not (domain.dim == 2 and scalar and not domain.has_holes)


def _voxel_obstacle(coefficient: Coefficient, options: Options | None, job: Job) -> str | None:
    """What the matrix-free discretization does not cover."""
    assert coefficient.domain.voxels is not None
    training = job.training_tol is not None
    obstacles = {
        "its materials vary within a phase, or its shape does": not coefficient.by_phase,
        "its elements are of degree 2": coefficient.degree > 1,
        "its materials are not symmetric": not coefficient.symmetric,
        "petsc_options are given": options is not None and options != {},
        "its certificate needs matrices": job.certificate not in (None, "auto", "flux")
        or (training and coefficient.inverse is None),
        "its checkpoint was written there": job.stored == "mesh",
        "it has fewer slices than there are ranks": len(coefficient.domain.voxels.regions)
        < coefficient.domain.comm.size,
    }
    return next((reason for reason, applies in obstacles.items() if applies), None)


def _mesh_advantage(coefficient: Coefficient, job: Job) -> str | None:
    """Why matrices would serve better, if they would."""
    domain, unknowns = (
        coefficient.domain,
        coefficient.domain.size * coefficient.kinematics.components,
    )
    if unknowns <= _SMALL[domain.dim]:
        return "a factorization of so few unknowns is faster"
    if unknowns > _AFFORDABLE[domain.dim]:
        return None
    if job.training_tol is not None and job.training_tol < _TIGHTEST:
        return "orthonormal fluxes reach a tighter tolerance"
    contrast = _contrast(coefficient)
    if domain.boundary == "neumann" and coefficient.kinematics.has_rotations:
        assert domain.voxels is not None  # a slender box bends, of which the FFT knows nothing
        contrast *= (domain.voxels.sides.max() / domain.voxels.sides.min()) ** 2
    if contrast > _HIGHEST_CONTRAST[domain.dim] or (domain.dim == 2 and domain.has_holes):
        return "the FFT would take many iterations"
    return None


def _contrast(coefficient: Coefficient) -> float:
    """The largest ratio of two eigenvalues of the materials, at the corners of the ranges."""
    sampler, strains, ratios = Sampler(coefficient.ranges), coefficient.kinematics.strains, []
    for point in sampler.corners(8):
        with np.errstate(all="ignore"):
            field = np.concatenate([*coefficient.matrix.at(sampler.point(point)).values()])
            spectrum = np.abs(np.linalg.eigvalsh(np.nan_to_num(field[..., :strains, :strains])))
            ratios.append(spectrum.max() / spectrum.min())
    return float(np.max(ratios))
