"""The exact certificate: the flux certificate, with fluxes that are balanced in the continuum."""

from __future__ import annotations

from rb_dolfinx.certificates.flux import FluxCertificate
from rb_dolfinx.fullorder.discretization import Discretization, FluxSpace, FullModel


class ExactCertificate(FluxCertificate):
    """Its bracket holds the tensor of the continuous problem, and so includes the mesh's error."""

    name = "exact"
    automatic = False
    floor_advice = (
        "The mesh's own error keeps the bracket {floor:.2e} wide, whatever the basis: refine the "
        "mesh, as cell.refined() does."
    )

    @staticmethod
    def flux_space(full: FullModel) -> FluxSpace:
        return full.discretization.exact_fluxes(full)

    @staticmethod
    def obstacle(discretization: Discretization) -> str | None:
        return discretization.exact_obstacle()
