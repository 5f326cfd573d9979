"""The unknown of a macro problem, its degree and its quadrature rule."""

from __future__ import annotations

import dolfinx
import ufl

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import require_whole
from rb_dolfinx.macro.field import require_mesh, unknown_shape
from rb_dolfinx.online.model import Model, parts_of


def element_degree(mesh: dolfinx.mesh.Mesh, degree: int | None) -> int:
    """The user's degree, or else that of the mesh's geometry."""
    require_mesh(mesh)
    degree = Geometry.of(mesh).degree if degree is None else degree
    require_whole("degree", degree, 1)
    return degree


def rule_degree(mesh: dolfinx.mesh.Mesh, degree: int) -> int:
    """The degree of the quadrature rule for elements of this degree."""
    geometry = Geometry.of(mesh)
    return geometry.positive_degree(geometry.quadrature_degree(degree))


def unknown(
    model: Model, mesh: dolfinx.mesh.Mesh, degree: int, u: dolfinx.fem.Function | None
) -> dolfinx.fem.Function:
    """The user's function if it suits the model, or else a new one if there is none."""
    kinematics = parts_of(model).kinematics
    if Geometry.of(mesh).dim != kinematics.dim:
        raise InputError(f"The model needs a {kinematics.dim}D DOLFINx mesh.")
    shape = unknown_shape(kinematics)
    if u is None:
        return dolfinx.fem.Function(
            dolfinx.fem.functionspace(mesh, ("Lagrange", degree, shape)), name="u"
        )
    suitable = isinstance(u, dolfinx.fem.Function) and u.function_space.mesh is mesh
    if not suitable or u.ufl_shape != shape or u.ufl_element().sobolev_space != ufl.H1:
        raise InputError(f"u must be a Lagrange function of shape {shape} on the macro mesh.")
    return u
