"""Shape maps Φ = y + Σ t_k(μ) d_k(y), as users describe them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.cell.boundary import UNIFORM
from rb_dolfinx.cell.geometry import lagrange
from rb_dolfinx.cell.lattice import describe_place
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.surface import averaged
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.formulas.formula import Formula, number
from rb_dolfinx.formulas.parser import parse
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.parallel import anywhere, comm_of, largest, smallest, together


@dataclass(frozen=True)
class Motion:
    """One term of a shape map: an amplitude, and a displacement of the mesh's nodes.

    Attributes:
        clearances: Distances that must stay positive. In a void, no element shows a fold.
    """

    amplitude: Formula
    displacement: Array
    clearances: Sequence[Formula] = ()


class Breakpoints:
    """Planes that move along the axes, with the cell stretched evenly between them.

    Not collective.

    Args:
        moves: For each axis, a mapping from a plane's position in the mesh to a formula for its
            new position: ``{0: {0.25: "a", 0.75: "1 - a"}}``. The cell's faces stay in place.

    Raises:
        InputError: ``moves`` is not such a mapping.

    Example:
        >>> cell = rb.Cell.from_voxels([[0, 1], [0, 1]])  # two layers, normal to y1
        >>> shape = rb.Breakpoints({1: {0.5: "a"}})
        >>> problem = rb.Conduction(cell, {0: 1, 1: 3}, parameters={"a": (0.1, 0.9)}, shape=shape)
        >>> problem.solve({"a": 0.25}).tensor.diagonal().round(6)
        array([2.5, 2. ])
    """

    def __init__(self, moves: Mapping[int, Mapping[float, str | float]]) -> None:
        if not isinstance(moves, Mapping) or not all(map(_is_move, moves, moves.values())):
            raise InputError("Breakpoints takes {axis: {position: formula}}, as {0: {0.25: 'a'}}.")
        self._moves = {axis: dict(planes) for axis, planes in moves.items()}

    def _motions(self, domain: MeshDomain, scope: Mapping[str, Formula]) -> list[Motion]:
        points, motions = domain.geometry.points, []
        for axis, planes in self._moves.items():
            if axis >= domain.dim:
                raise InputError(f"Breakpoints names the axis {axis} of a {domain.dim}D cell.")
            positions = sorted(planes)
            along = points[:, axis]
            low, high = _faces(domain, axis)
            knots = [low, *(_mesh_plane(domain, axis, p, high - low) for p in positions), high]
            if (np.diff(knots) <= 0).any():
                raise InputError(
                    f"The breakpoints {positions} of y{axis} must be distinct, and lie strictly "
                    f"between {low:g} and {high:g}."
                )
            moved = [number(low), *(parse(planes[p], scope) for p in positions), number(high)]
            for index in range(1, len(knots) - 1):
                hat = np.interp(along, knots, np.arange(len(knots)) == index)
                displacement = np.outer(hat, np.eye(domain.dim)[axis])
                before, own, after = moved[index - 1 : index + 2]
                motions.append(
                    Motion(own - knots[index], displacement, [own - before, after - own])
                )
        return motions


class Displacements:
    """Periodic displacement fields of the mesh, each with a formula for its amplitude.

    In a mirrored cell they must keep each face in its plane instead, and under "dirichlet" and
    "neumann" they must vanish on the boundary. Not collective.

    Args:
        terms: Pairs ``(amplitude, field)``. A field is a vector-valued DOLFINx function, a UFL
            expression, or a callable of the coordinates ``y``, of shape ``(3, points)``. It moves
            the mesh's nodes. `extend_motion` makes one from the motion of a boundary.

    Raises:
        InputError: ``terms`` is not a list of pairs.
    """

    def __init__(self, terms: Sequence[tuple[str | float, Any]]) -> None:
        try:
            self._terms = [(amplitude, field) for amplitude, field in terms]
        except (TypeError, ValueError):
            raise InputError("Displacements takes a list of (amplitude, field) pairs.") from None

    def _motions(self, domain: MeshDomain, scope: Mapping[str, Formula]) -> list[Motion]:
        return [Motion(parse(a, scope), on_nodes(domain, field)) for a, field in self._terms]


Shape = Breakpoints | Displacements


def motions_of(shape: Shape, domain: MeshDomain, scope: Mapping[str, Formula]) -> list[Motion]:
    """The terms of a shape map, checked against the conditions on the faces."""
    return [
        replace(motion, displacement=_constrained(domain, motion.displacement, index))
        for index, motion in enumerate(shape._motions(domain, scope))
    ]


def allowed_jump(domain: MeshDomain) -> float:
    """How much a periodic field may differ across the faces, relative to its size.

    Nodes that match only up to rounding, or not at all, sample it at different places.
    """
    return 0.05 if domain.surface.seams else 1e-3


def on_nodes(domain: MeshDomain, field: Any) -> Array:
    """A vector field's values at the nodes of the mesh's geometry."""
    geometry, dim = domain.geometry, domain.dim
    wanted = f"A displacement must be a finite vector field with {dim} components"
    if not isinstance(field, ufl.core.expr.Expr):
        with together(domain.comm):
            if not callable(field):
                raise InputError(f"{wanted}, not {field!r}.")
            values = field(np.pad(geometry.points.T, ((0, 3 - dim), (0, 0))))
            if isinstance(values, list | tuple):  # a component may be one number
                count = len(geometry.points)
                values = [np.full(count, v) if isinstance(v, Real) else v for v in values]
            values = real_array(values, "A displacement")
            sound = values.shape in ((dim, len(geometry.points)), (3, len(geometry.points)))
            if not sound or not np.isfinite(values).all():
                raise InputError(f"{wanted}; the callable gave shape {values.shape}.")
        return values[:dim].T.copy()

    if field.ufl_shape != (dim,) or not lives_on(field, domain.mesh):
        raise InputError(f"{wanted}, on the cell's mesh.")
    domain.require_unmoved()
    reference = lagrange(geometry.cell_type, geometry.degree).points
    by_cell = evaluate(domain.mesh, field, reference)
    nodal = _nodal(domain, by_cell)
    jump = np.abs(nodal[geometry.cells] - by_cell)
    allowed = max(1e-9, 100 * domain.lattice.round_off) * largest(domain.comm, np.abs(nodal))
    if anywhere(domain.comm, ~(jump <= allowed)):
        raise InputError(f"{wanted}, and must not jump between elements.")
    return nodal


def lives_on(expression: ufl.core.expr.Expr, mesh: dolfinx.mesh.Mesh) -> bool:
    """Whether a UFL expression refers to no other mesh."""
    return all(domain == mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression))


def evaluate(mesh: dolfinx.mesh.Mesh, expression: ufl.core.expr.Expr, reference: Array) -> Array:
    """A UFL expression at the same reference points of every owned cell."""
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    if not ufl.domain.extract_domains(expression):  # DOLFINx cannot evaluate one with no mesh
        shape, origin = expression.ufl_shape, (0.0,) * mesh.geometry.dim
        entries = [float(expression(origin, component=index)) for index in np.ndindex(shape)]
        return np.tile(entries, len(cells) * len(reference)).reshape(-1, len(reference), *shape)
    return jit.expression(comm_of(mesh), expression, reference).eval(mesh, cells)


def _is_move(axis: Any, planes: Any) -> bool:
    if not isinstance(axis, Integral) or not isinstance(planes, Mapping):
        return False
    return int(axis) >= 0 and all(isinstance(p, Real) and math.isfinite(p) for p in planes)


def _faces(domain: MeshDomain, axis: int) -> tuple[float, float]:
    """The ends of the cell along an axis: those of the mesh, unless a layer of void lies beyond."""
    along, corners = domain.geometry.points[:, axis], domain.lattice.corners()[:, axis]
    low, high = smallest(domain.comm, along), largest(domain.comm, along)
    if domain.lattice.overhangs or high - low > 0.999 * np.ptp(corners):
        return low, high
    return corners.min(), corners.max()


def _mesh_plane(domain: MeshDomain, axis: int, position: float, length: float) -> float:
    """The mesh's own coordinate of a plane that no element may straddle."""
    along, tolerance = domain.geometry.points[:, axis], 1e-5 * length
    spans = along[domain.geometry.cells] - position
    cut = (spans.min(axis=1) < -tolerance) & (spans.max(axis=1) > tolerance)
    with together(domain.comm):
        if cut.any():
            raise InputError(
                f"The breakpoint y{axis} = {position:g} does not follow the mesh: it cuts the "
                f"element at {describe_place(domain.geometry.centres[cut.argmax()])}."
            )
    nearest = largest(domain.comm, along[np.abs(along - position) <= tolerance])
    return float(nearest if np.isfinite(nearest) else position)


def _constrained(domain: MeshDomain, displacement: Array, index: int) -> Array:
    """The field as the faces constrain it: they move together, or stay in their planes."""
    comm, geometry = domain.comm, domain.geometry
    tied = domain.as_motion(displacement)
    jump = np.abs(tied - displacement[geometry.cells]).max(axis=(1, 2))
    size = largest(comm, np.abs(displacement))
    with together(comm):
        if (jump > allowed_jump(domain) * size).any():
            place = describe_place(geometry.centres[jump.argmax()])
            if domain.boundary in UNIFORM:
                raise InputError(
                    f'With boundary="{domain.boundary}" a shape map must leave the nodes of the '
                    f"boundary in place, but its term {index} moves one by {jump.max():.3g}, near "
                    f"{place}. Breakpoints always does; use Displacements with extend_motion."
                )
            if not domain.surface.periodic:
                raise InputError(
                    f'With boundary="{domain.boundary}" a shape map must keep each face in its '
                    f"plane, but its term {index} moves one by {jump.max():.3g}, near {place}."
                )
            advice = " Where the faces do not match, both must resolve the field."
            raise InputError(
                f"The shape map is not periodic: its term {index} differs by {jump.max():.3g} "
                f"between opposite faces, near {place}." + advice * bool(domain.surface.seams)
            )
    # Round-off in the weights would hide that a field is piecewise affine.
    return _nodal(domain, tied) if anywhere(comm, jump > 1e-8 * size) else displacement


def _nodal(domain: MeshDomain, by_cell: Array) -> Array:
    """Vectors at each cell's nodes, averaged over the cells around each node."""
    index_map, cells = domain.mesh.geometry.index_map(), domain.geometry.cells
    return np.transpose([averaged(index_map, cells, by_cell[..., i]) for i in range(domain.dim)])
