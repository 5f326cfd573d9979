"""The constants and rigid motions that a part's supports hold, and those that they leave free."""

from __future__ import annotations

from typing import Any

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.cell.connectivity import joined_cells
from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.cell.lattice import describe_place
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.macro.conditions import Conditions
from rb_dolfinx.macro.pieces import FREE, Pieces
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.parallel import comm_of, largest, notify, smallest, total

# Shares of the loads that are out of balance: the user is told of one, and the other is refused.
# Quadrature and straight-sided boundaries upset balanced loads a little.
_NOTICED, _UNBALANCED = 1e-6, 1e-3
# A spring this much stiffer than the elements is rigid, and its round-off drowns their forces.
_RIGID = 1e6


def owned_vector(form: dolfinx.fem.Form) -> Array:
    """The owned entries of an assembled linear form. Collective."""
    vector = dolfinx.fem.assemble_vector(form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size]


class Action:
    """A bilinear form, applied to rows of owned values with no matrix. Collective."""

    def __init__(self, form: ufl.Form, space: dolfinx.fem.FunctionSpace) -> None:
        self._argument = dolfinx.fem.Function(space)
        self._form = jit.form(comm_of(space.mesh), ufl.action(form, self._argument))

    def __call__(self, rows: Array) -> Array:
        """The image of each row."""
        images = np.empty_like(rows)
        for image, row in zip(images, rows, strict=True):
            self._argument.x.array[: len(row)] = row
            self._argument.x.scatter_forward()
            image[:] = owned_vector(self._form)
        return images


class Supports:
    """The rigid modes of a problem. All vectors are rows of owned values. Collective.

    A free mode is pinned at one unknown while the equations are solved, and afterwards set so that
    u is orthogonal to it in L². So no answer depends on the pins, or on the ranks.

    Attributes:
        modes: All rigid modes.
        free: The combinations of them that nothing holds.
        duals: The mass matrix times those, combined so that ``duals @ free.T`` is the identity.
        pins: The owned unknowns that hold the free modes.
    """

    def __init__(
        self,
        u: dolfinx.fem.Function,
        conditions: Conditions,
        kinematics: Kinematics,
        floating: bool,
    ) -> None:
        self._space = space = u.function_space
        self._conditions, self._kinematics, self.floating = conditions, kinematics, floating
        self._comm, test, trial = (
            comm_of(space.mesh),
            ufl.TestFunction(space),
            ufl.TrialFunction(space),
        )
        self.modes = self._rigid_modes()
        self.free = self.duals = self.modes[:0]
        self.pins = np.empty(0, int)
        self._pieces, self._springs = Pieces(space, kinematics), None
        if conditions.robin:
            self._springs = Action(conditions.on_springs(_where_stiff(trial, test)), space)
            self._negative = jit.form(self._comm, conditions.on_springs(_negative_part))
            self._limit = dolfinx.fem.Constant(space.mesh, 0.0)
            rigid = _rigid_part(space.mesh, self._limit)
            self._rigid = jit.form(self._comm, conditions.on_springs(rigid))
        if floating:
            too_low = space.ufl_element().degree < Geometry.of(space.mesh).degree
            if kinematics.has_rotations and too_low:
                raise InputError(
                    "floating=True needs elements of at least the degree of the mesh's geometry, "
                    "since lower ones cannot rotate without strain."
                )
            pieces = joined_cells(self._comm, space.dofmap.list, space.dofmap.index_map)[1]
            if pieces > 1:
                raise InputError(
                    f"floating=True needs a part in one piece, but the mesh has {pieces} that "
                    "share no node. Hold each of them, or solve them one by one."
                )
            self._mass = Action(ufl.inner(trial, test) * ufl.dx, space)
            self._loads = jit.form(self._comm, conditions.work(test, robin=False))
        elif not conditions.robin:
            self._find_free()
            self._require_pieces_held()

    def update(self) -> None:
        """Judge the supports and the balance of the loads again, since either may have changed."""
        if not self.floating and self._springs is None:
            return
        if self._springs and total(self._comm, dolfinx.fem.assemble_scalar(self._negative)) != 0:
            raise InputError("In robin, h must be finite and nowhere negative.")
        self.modes = self._rigid_modes()
        self.free = self.duals = free = self._find_free()
        self.pins = self._pivots(free)
        self._require_pieces_held()
        if len(free):
            images = self._mass(free)
            self.duals = np.linalg.solve(total(self._comm, images @ free.T), images)
            self._require_balance(owned_vector(self._loads))

    def require_yielding(self, tensors: Array) -> None:
        """Refuse a spring that is rigid beside a part with these tensors."""
        if self._springs is None:
            return
        self._limit.value = _RIGID * largest(self._comm, np.abs(tensors))
        if total(self._comm, dolfinx.fem.assemble_scalar(self._rigid)) != 0:
            raise InputError(
                f"In robin, h is over {_RIGID:.0e} times as stiff as the elements, so round-off "
                "would spoil the solution and its reactions. Such a support is rigid: give it in "
                "dirichlet."
            )

    def centred(self, values: Array) -> Array:
        """Values of u, without their part along the free modes."""
        if not len(self.free):
            return values
        return values - total(self._comm, self.duals @ values) @ self.free

    def balanced(self, residual: Array) -> Array:
        """A residual, with what is out of balance taken up by a load on the whole volume."""
        if not len(self.free):
            return residual
        return residual - total(self._comm, self.free @ residual) @ self.duals

    def _rigid_modes(self) -> Array:
        comm, owned = self._comm, self._space.dofmap.index_map.size_local
        if not self._kinematics.has_rotations:  # constants need no coordinates
            return self._kinematics.rigid_modes(np.zeros((owned, self._kinematics.dim)))
        axes = self._space.tabulate_dof_coordinates()[:owned, : self._kinematics.dim].T.copy()
        low, high = smallest(comm, axes, axis=1), largest(comm, axes, axis=1)
        return self._kinematics.rigid_modes((axes.T - (low + high) / 2) / (high - low).max())

    def _find_free(self) -> Array:
        modes, fixed = self.modes, self._conditions.fixed
        grams = [total(self._comm, modes[:, fixed] @ modes[:, fixed].T)]
        if self._springs:
            grams.append(total(self._comm, self._springs(modes) @ modes.T))
        spectrum, axes = np.linalg.eigh(sum(gram / (gram.trace() or 1.0) for gram in grams))
        free = axes[:, spectrum <= FREE * spectrum[-1]].T @ modes
        if len(free) and not self.floating:
            what = "a rigid motion" if self._kinematics.has_rotations else "a constant"
            raise InputError(
                f"The solution is fixed only up to {what}: add Dirichlet conditions or Robin ones, "
                "or pass floating=True."
            )
        free[:, fixed] = 0
        return free

    def _require_pieces_held(self) -> None:
        """Refuse a piece that can move while the whole is held, by its supports or by the pins."""
        if self._pieces.count == 1:
            return
        held = np.r_[self._conditions.fixed, self.pins]
        if self._springs:  # under an irregular field, since a uniform one misses some nodes
            field = np.random.default_rng(0).uniform(1, 2, (1, self.modes.shape[1]))
            forces = np.abs(self._springs(field)[0])
            held = np.r_[held, np.flatnonzero(forces > FREE * largest(self._comm, forces))]
        if (place := self._pieces.loose_place(held)) is not None:
            rotations = self._kinematics.has_rotations
            joint, what = ("facet", "a rigid motion") if rotations else ("node", "a constant")
            raise InputError(
                f"The mesh has {self._pieces.count} pieces that share no {joint}, and the one "
                f"around {describe_place(place)} is fixed only up to {what}. Hold it with "
                "Dirichlet or Robin conditions, join it to the rest, or leave it out of the mesh."
            )

    def _pivots(self, free: Array) -> np.ndarray:
        """The unknowns that hold the free modes best, by elimination across the ranks."""
        rest, pins = free.copy(), []
        for _ in free:
            sizes = np.einsum("mi,mi->i", rest, rest)
            best = int(sizes.argmax()) if len(sizes) else None
            offers = self._comm.allgather(
                np.zeros(len(free)) if best is None else rest[:, best].copy()
            )
            rank = int(np.linalg.norm(offers, axis=1).argmax())
            pins += [best] * (rank == self._comm.rank)
            column = offers[rank] / np.linalg.norm(offers[rank])
            rest -= np.outer(column, column @ rest)
        return np.array(pins, int)

    def _require_balance(self, loads: Array) -> None:
        comm = self._comm
        scale = total(comm, np.abs(loads).sum()) * largest(comm, np.abs(self.free), axis=1)
        if not np.isfinite(scale).all() or not scale.all():
            return  # there are no loads, or the solve will name the fault
        share = (np.abs(total(comm, self.free @ loads)) / scale).max()
        net = "force or moment" if self._kinematics.has_rotations else "inflow"
        finding = f"The loads of the floating part leave a net {net} of {share:.1e} of their size."
        if share > _UNBALANCED:
            raise InputError(f"{finding} Balance them, or hold the part.")
        if share > _NOTICED:
            notify(comm, f"{finding} A load on the whole volume takes it up.")


def _where_stiff(trial: Any, test: Any) -> Any:
    """A spring holds wherever it has any stiffness, however soft beside the others."""
    pairs = list(zip(trial, test, strict=True)) if trial.ufl_shape else [(trial, test)]
    return lambda stiffnesses: sum(
        ufl.conditional(ufl.gt(h, 0), 1.0, 0.0) * u * v
        for h, (u, v) in zip(stiffnesses, pairs, strict=True)
    )


def _rigid_part(mesh: dolfinx.mesh.Mesh, limit: dolfinx.fem.Constant) -> Any:
    width = abs(ufl.JacobianDeterminant(mesh)) ** (1 / mesh.topology.dim)
    return lambda stiffnesses: sum(
        ufl.conditional(ufl.gt(h * width, limit), 1.0, 0.0) for h in stiffnesses
    )


def _negative_part(stiffnesses: list[Any]) -> Any:
    finite = 1e308  # the largest float would be rounded to infinity in the generated code
    return sum(
        ufl.conditional(ufl.And(ufl.ge(h, 0), ufl.le(h, finite)), 0.0, 1.0) for h in stiffnesses
    )
