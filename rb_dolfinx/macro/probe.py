"""The macro solution and its parameters at arbitrary points, wherever their cells are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from rb_dolfinx.cell.geometry import Geometry, invert, lagrange, tabulate
from rb_dolfinx.cell.lattice import describe_place
from rb_dolfinx.cell.locator import Located, Locator
from rb_dolfinx.cell.shape import evaluate
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.macro.orientation import Orientation, nearest_rotations, rotations_at
from rb_dolfinx.macro.sources import Sources, call, is_ufl
from rb_dolfinx.online.model import Model, parts_of
from rb_dolfinx.runtime.interrupts import user_code
from rb_dolfinx.runtime.parallel import comm_of, largest, notify, together

# A fine mesh draws a curved boundary more closely, so its nodes may lie a little outside.
_REACH = 0.1
# UFL fields are interpolated in each cell at this degree, from nodes just inside the cell.
_DEGREE = 4
_SHRINK = 1 - 1e-4
# A relative error of that interpolation which the user is told of.
_ROUGH = 1e-3
_TEMPERATURE, _ORIENTATION = "_temperature", "_orientation"
# MPI-3 counts are 32-bit, so a rank sends and receives at most this much at a time.
_ROUND_BYTES = 2**28


@dataclass(frozen=True)
class MacroState:
    """At each point: u, its gradient, the loads of the cell problems and the parameters.

    ``turns`` are the rotations of the cell, if it is turned. All else is in the part's frame.
    """

    values: Array
    gradients: Array
    loads: Array
    mu: Batch
    turns: Array | None


def probe(
    model: Model,
    u: dolfinx.fem.Function,
    mu: Mapping[str, Any] | None,
    temperature: Any,
    orientation: Any,
    points: Array,
) -> MacroState:
    """The state at this rank's points. Each rank may ask for other points, or for none."""
    parts, mesh = parts_of(model), u.function_space.mesh
    kinematics, comm = parts.kinematics, comm_of(mesh)
    sources = {
        **parts.ranges.check_names(mu),
        _TEMPERATURE: 0 if temperature is None else temperature,
    }
    with together(comm):
        if (
            points.ndim != 2
            or points.shape[1] not in (kinematics.dim, 3)
            or not np.isfinite(points).all()
        ):
            raise InputError(f"Points must be finite, and of shape (points, {kinematics.dim}).")
    points = points[:, : kinematics.dim]

    geometry = Geometry.of(mesh)
    asked = [np.flatnonzero(_within(points, box)) for box in comm.allgather(_box(geometry))]
    questions = _exchange(comm, [points[indices] for indices in asked])
    expressions = {name: source for name, source in sources.items() if is_ufl(source)}
    answers = _answer(model, u, geometry, expressions, orientation, np.concatenate(questions))
    ends = np.cumsum([len(question) for question in questions])[:-1]
    table = np.full((len(points), answers.shape[1]), np.inf)
    for indices, answer in zip(asked, _exchange(comm, np.split(answers, ends)), strict=True):
        closer = answer[:, 0] < table[indices, 0]
        table[indices[closer]] = answer[closer]

    size = kinematics.components
    outside, values, gradients, rest, entries = np.split(
        table, np.cumsum([1, size, size * kinematics.dim, len(expressions)]), 1
    )
    with user_code(comm):
        if (lost := outside[:, 0] > _REACH).any():
            raise InputError(
                f"{lost.sum()} of {len(points)} points lie outside the macro mesh; the first is "
                f"{describe_place(points[lost.argmax()])}."
            )
        fields = dict(zip(expressions, rest.T, strict=True))
        fields |= {n: call(n, source, points) for n, source in sources.items() if n not in fields}
        strain = gradients @ kinematics.strain.T
        loads = np.c_[strain, fields.pop(_TEMPERATURE)][:, : kinematics.loads]
        if not np.isfinite(loads).all():
            raise InputError("The macro solution or the temperature is not finite.")
        batch = Batch(parts.ranges.check(fields).values, (len(points),))
        dim, turns = kinematics.dim, None
        if is_ufl(orientation):
            turns = nearest_rotations(entries.reshape(-1, dim, dim))
        elif orientation is not None:
            turns = rotations_at(orientation, points, dim)
    return MacroState(values, gradients.reshape(len(points), size, dim), loads, batch, turns)


def _exchange(comm: MPI.Comm, parts: list[Array]) -> list[Array]:
    """Send each rank its part, of any size, and return the part that each has sent here."""
    rounds = 1 + int(comm.size * largest(comm, [part.nbytes for part in parts])) // _ROUND_BYTES
    outgoing = zip(*(np.array_split(part, rounds) for part in parts), strict=True)
    incoming = [comm.alltoall(pieces) for pieces in outgoing]
    return [np.concatenate(pieces) for pieces in zip(*incoming, strict=True)]


def _answer(
    model: Model,
    u: dolfinx.fem.Function,
    geometry: Geometry,
    expressions: Mapping[str, Any],
    orientation: Any,
    points: Array,
) -> Array:
    """Rows of: the distance outside this rank's cells, u, its gradient, and the UFL fields."""
    mesh, cell_type, ranges = u.function_space.mesh, geometry.cell_type, model.parameters
    found = Locator(geometry).locate(points)

    degree = u.ufl_element().embedded_superdegree
    nodal = evaluate(mesh, u, lagrange(cell_type, degree).points)[found.cells]
    nodal = nodal.reshape(*nodal.shape[:2], u.function_space.dofmap.bs)
    shapes, slopes = tabulate(cell_type, degree, found.reference)
    nodes = geometry.points[geometry.cells[found.cells]]
    jacobians = nodes.swapaxes(1, 2) @ tabulate(cell_type, geometry.degree, found.reference)[1]
    gradients = nodal.swapaxes(1, 2) @ slopes @ invert(jacobians)[0]
    columns = [found.outside, np.einsum("pn,pnc->pc", shapes, nodal)]
    columns.append(gradients.reshape(len(points), nodal.shape[2] * geometry.dim))

    sampled = _sampled(mesh, geometry, expressions, orientation, found, ranges)
    return np.column_stack([*columns, *sampled])


def _sampled(
    mesh: dolfinx.mesh.Mesh,
    geometry: Geometry,
    expressions: Mapping[str, Any],
    orientation: Any,
    found: Located,
    ranges: Mapping[str, tuple[float, float]],
) -> Array:
    """Each expression at the points, then the entries of the rotation if that is one too.

    DOLFINx evaluates at the same points of every cell only.
    """
    cell_type, centre = geometry.cell_type, geometry.vertices.mean(axis=0)
    cells, position = np.unique(found.cells, return_inverse=True)

    def shapes(reference: Array) -> Array:
        return tabulate(cell_type, _DEGREE, centre + (reference - centre) / _SHRINK)[0]

    nodes = centre + _SHRINK * (lagrange(cell_type, _DEGREE).points - centre)
    checks = geometry.rule(_DEGREE + 2)[0]
    reference, cells = np.vstack([nodes, checks]), cells.astype(np.int32)
    tables = list(Sources(mesh, expressions, reference)(cells).items())
    if is_ufl(orientation):  # as matrices, which do not jump where an angle wraps around
        turns = Orientation(mesh, orientation, reference)(cells)
        tables += [(_ORIENTATION, turns[..., i, j]) for i, j in np.ndindex(turns.shape[2:])]
    rough: dict[str, float] = {}
    values = np.empty((len(tables), len(position)))
    for row, (name, table) in zip(values, tables, strict=True):
        nodal, checked = np.split(table, [len(nodes)], axis=1)
        for part in np.array_split(np.arange(len(row)), 1 + len(row) // 20_000):
            row[part] = np.einsum("pn,pn->p", shapes(found.reference[part]), nodal[position[part]])
        # The interpolant may overshoot a range that the field itself keeps to.
        low, high = ranges.get(name, (-np.inf, np.inf))
        least, most = np.minimum(low, table.min(axis=1)), np.maximum(high, table.max(axis=1))
        np.clip(row, least[position], most[position], out=row)
        miss = largest(comm_of(mesh), np.abs(nodal @ shapes(checks).T - checked))
        scale = 1.0 if name == _ORIENTATION else max(largest(comm_of(mesh), np.abs(table)), 0)
        if miss > _ROUGH * scale:
            rough[name] = max(miss, rough.get(name, 0.0))
    for name, miss in rough.items():
        notify(
            comm_of(mesh),
            f"The field {name.lstrip('_')!r} varies too sharply inside a macro element, so "
            f"its value at a point may be off by {miss:.1e} or more. Give it as a callable.",
        )
    return values


def _box(geometry: Geometry) -> Array | None:
    if not len(geometry.cells):
        return None
    nodes = geometry.points[geometry.cells]
    margin = _REACH * np.ptp(nodes, axis=1).max(axis=0)
    return np.array([nodes.min(axis=(0, 1)) - margin, nodes.max(axis=(0, 1)) + margin])


def _within(points: Array, box: Array | None) -> np.ndarray:
    if box is None:
        return np.zeros(len(points), bool)
    return ((box[0] <= points) & (points <= box[1])).all(axis=1)
