"""The list of certificates, and the choice among them."""

from __future__ import annotations

import itertools

from rb_dolfinx.cell.boundary import carried_stresses
from rb_dolfinx.certificates.certificate import Certificate
from rb_dolfinx.certificates.estimated import EstimatedCertificate
from rb_dolfinx.certificates.exact import ExactCertificate
from rb_dolfinx.certificates.flux import FluxCertificate
from rb_dolfinx.certificates.lagrangian import LagrangianCertificate
from rb_dolfinx.certificates.residual import ResidualCertificate
from rb_dolfinx.core.errors import CertificateError, InputError
from rb_dolfinx.fullorder.discretization import Discretization
from rb_dolfinx.fullorder.stokes.coefficient import FlowCoefficient
from rb_dolfinx.runtime.logs import log

# In order of preference. Several may share a name.
CERTIFICATES: tuple[type[Certificate], ...] = (
    FluxCertificate,
    ExactCertificate,
    ResidualCertificate,
    EstimatedCertificate,
)


def candidates(discretization: Discretization, requested: str) -> list[type[Certificate]]:
    """The certificates that answer to a name and apply, best first. There is at least one."""
    names = dict.fromkeys(["auto", *(kind.name for kind in CERTIFICATES)])
    if not isinstance(requested, str) or requested not in names:
        raise InputError(f"certificate must be one of {list(names)}, not {requested!r}.")
    if isinstance(discretization.coefficient, FlowCoefficient):
        if requested not in ("auto", LagrangianCertificate.name):
            only = f"Stokes flow has only certificate={LagrangianCertificate.name!r}"
            reason = discretization.exact_obstacle() if requested == ExactCertificate.name else only
            raise CertificateError(f"The {requested} certificate does not apply here: {reason}.")
        return [LagrangianCertificate]
    coefficient = discretization.coefficient
    if not len(carried_stresses(coefficient.domain, coefficient.kinematics)):
        raise InputError(
            'With boundary="neumann" the tensor of this cell is zero, since holes cut its faces, '
            'so there is nothing to train. For a porous sample, use boundary="mirror".'
        )
    asked = [k for k in CERTIFICATES if requested in (k.name, "auto" if k.automatic else None)]
    obstacles = {kind: kind.obstacle(discretization) for kind in asked}
    if all(obstacles.values()):
        reason = obstacles[asked[0]]
        raise CertificateError(f"The {requested} certificate does not apply here: {reason}.")
    for kind in itertools.takewhile(obstacles.get, asked):
        log(discretization.comm, "No proven %s certificate: %s", kind.name, obstacles[kind])
    return [kind for kind in asked if not obstacles[kind]]
