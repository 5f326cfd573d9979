"""The fine-scale solution u* + ε Σ w_i ∂_i u*."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import dolfinx
import numpy as np

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Batch, real_array
from rb_dolfinx.macro.deformed_cell import DeformedCell
from rb_dolfinx.macro.field import fill, unknown_shape
from rb_dolfinx.macro.localization import require_thermal
from rb_dolfinx.macro.orientation import loads_in_cell
from rb_dolfinx.macro.output import write_functions
from rb_dolfinx.macro.pore_flow import pore_velocity
from rb_dolfinx.macro.probe import probe
from rb_dolfinx.online.model import Model, parts_of
from rb_dolfinx.online.parts import ModelParts
from rb_dolfinx.runtime.parallel import comm_of, largest, notify, smallest, together

_CHUNK = 10_000


@dataclass(frozen=True)
class Reconstruction:
    """Fine-scale fields: arrays at points, or DOLFINx functions on a fine mesh.

    Only `write` is collective.

    Attributes:
        value: u* + ε Σ w_i ∂_i u*. On a mesh it is continuous and linear.
        gradient: Its gradient to leading order, ∇u* + Σ ∇w_i ∂_i u*. On a mesh it is taken
            at the centre of each cell.
        solid: False, or 0, in the holes of the microstructure. There is no field there: arrays
            are masked, and functions hold the macro solution.
        velocity: In Stokes flow, the pore velocity, placed as ``gradient`` is and zero in the
            solid. ``value`` is then the macro pressure, and nothing is masked. Otherwise None.
    """

    value: Any
    gradient: Any
    solid: Any
    velocity: Any = None

    def write(self, path: PathLike) -> None:
        """Write the fields on a fine mesh to a .vtu file, for ParaView. Collective.

        Args:
            path: The file, whose name ends in .vtu.

        Raises:
            InputError: The fields are at points, or the name has another ending.
            FileError: The file cannot be written.
        """
        if not isinstance(self.value, dolfinx.fem.Function):
            raise InputError("Only a reconstruction on a mesh can be written.")
        geometry = Geometry.of(self.value.function_space.mesh)
        cellwise = {}
        for function in vars(self).values():
            if function is None or function is self.value:
                continue
            rows = function.function_space.dofmap.list[: len(geometry.cells), 0]
            cellwise[function.name] = function.x.array.reshape(-1, *function.ufl_shape)[rows]
        write_functions(path, geometry, self.value, cellwise)


def reconstruct(
    model: Model,
    u: dolfinx.fem.Function,
    mu: Mapping[str, Any] | None,
    where: Any,
    *,
    epsilon: float,
    temperature: Any = None,
    orientation: Any = None,
) -> Reconstruction:
    """Put the microstructure's oscillations back into a homogenized solution.

    Collective; each rank may ask for other points, or for none.

    Args:
        model: The cell model, trained or loaded.
        u: The homogenized solution.
        mu: The field of each parameter, as for `EffectiveField`.
        where: Points of shape ``(points, dim)``, or a fine DOLFINx mesh.
        epsilon: The period in the part over that of the cell, so that y = x / epsilon. It is 1
            for a cell that is given in the part's units.
        temperature: The temperature change, for a model with thermal expansion.
        orientation: The rotation R of the cell, as for `EffectiveField`. Then y = Rᵀ x / epsilon.

    Returns:
        The fine-scale value and gradient, or in Stokes flow the pore velocity: arrays at points,
        or functions on a mesh.

    Raises:
        InputError: A point lies outside the macro mesh, a parameter is out of range there, or the
            orientation is no rotation.

    Example:
        >>> model = rb.train(rb.library.laminate())
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
        >>> u.interpolate(lambda x: x[1])
        >>> mu = {"fraction": 0.5, "sigma": 3.0}
        >>> fine = rb.reconstruct(model, u, mu, [[0.5, 0.52], [0.5, 0.57]], epsilon=0.1)
        >>> fine.gradient[:, 1].round(6)  # the flux 1.5 over each layer's conductivity
        array([0.5, 1.5])
    """
    parts = parts_of(model)
    kinematics = parts.kinematics
    if not isinstance(epsilon, Real) or not 0 < epsilon < np.inf:
        raise InputError(f"epsilon must be a positive number, not {epsilon!r}.")
    shape = unknown_shape(kinematics)
    usable = isinstance(u, dolfinx.fem.Function) and u.ufl_shape == shape
    if not usable or u.function_space.mesh.geometry.dim != kinematics.dim:
        raise InputError(f"u must be a DOLFINx function of shape {shape} in {kinematics.dim}D.")
    if temperature is not None:
        require_thermal(kinematics)
    cell, mesh = DeformedCell(parts.fields), u.function_space.mesh
    fields = parts.fields.get()
    if fields.volume and not np.isclose(fields.volume / abs(np.linalg.det(fields.lattice)), 1):
        raise InputError(
            f'This cell, with boundary="{fields.boundary}", has an outline whose copies do not '
            "fill the part. localize gives the fields in one cell."
        )
    period, comm = epsilon * np.abs(fields.lattice).max(), comm_of(mesh)
    extent = (largest(comm, mesh.geometry.x, 0) - smallest(comm, mesh.geometry.x, 0)).max()
    if period < 1e-7 * extent:
        notify(
            comm,
            f"With epsilon = {epsilon:g} the period is {period:.3g}, in a part of size "
            f"{extent:.3g}. For a cell that is already in the part's units, epsilon is 1.",
        )

    def at(points: Array) -> tuple[Array, Array, np.ndarray, Array]:
        state = probe(model, u, mu, temperature, orientation, points)
        value, gradient = state.values.copy(), state.gradients.copy()
        solid, velocity = np.empty(len(points), bool), np.zeros((len(points), kinematics.dim))
        with together(comm):
            for span, values in state.mu.chunks(_CHUNK):
                mu_here = Batch(values, (span.stop - span.start,))
                turns = None if state.turns is None else state.turns[span]
                y = points[span, : kinematics.dim] / epsilon
                place = parts, cell, mu_here, state.loads[span], turns, y
                if kinematics.is_flow:
                    velocity[span], solid[span] = pore_velocity(*place)
                    continue
                inside, corrector, slope = _oscillation(*place)
                value[span][inside] += epsilon * corrector
                gradient[span][inside] += slope
                solid[span] = inside
        gradient = gradient.reshape(-1, *shape, kinematics.dim)
        return value.reshape(-1, *shape), gradient, solid, velocity

    if isinstance(where, dolfinx.mesh.Mesh):
        value = _function(where, "u", ("Lagrange", 1, shape))
        nodes = value.function_space.tabulate_dof_coordinates()
        # `at` fails on all ranks of the macro mesh at once, but the fine one may be on others.
        with together(comm_of(where)):
            value.x.array[:] = at(nodes)[0].ravel()
            _, slopes, inside, flow = at(Geometry.of(where).centres)
        value.x.scatter_forward()
        gradient = _function(where, "gradient", ("DG", 0, (*shape, kinematics.dim)))
        solid = _function(where, "solid", ("DG", 0))
        fill(gradient, slopes[:, None])
        fill(solid, inside[:, None])
        if not kinematics.is_flow:
            return Reconstruction(value, gradient, solid)
        velocity = _function(where, "velocity", ("DG", 0, (kinematics.dim,)))
        fill(velocity, flow[:, None])
        return Reconstruction(value, gradient, solid, velocity)
    *fields, inside, flow = at(np.atleast_2d(real_array(where, "The points")))
    if kinematics.is_flow:
        return Reconstruction(fields[0], fields[1], inside, flow)
    if not inside.all():
        fields = [np.ma.masked_where(np.broadcast_to(~inside, a.shape[::-1]).T, a) for a in fields]
    return Reconstruction(fields[0], fields[1], inside)


def _oscillation(
    parts: ModelParts, cell: DeformedCell, mu: Batch, loads: Array, turns: Array | None, y: Array
) -> tuple[np.ndarray, Array, Array]:
    """Which points are solid, and there the corrector and its gradient in the part's frame.

    A turned or reflected cell has w(Qy; load) = Q w(y; the load as that cell sees it), and a
    stretched one w(Fy) = F⁻ᵀ w(y).
    """
    kinematics, dim, axes = parts.kinematics, parts.kinematics.dim, parts.kinematics.cell_dim
    frames = np.tile(np.eye(dim), (mu.count, 1, 1)) if turns is None else turns.copy()
    if (stretches := parts.fields.get().stretches(mu.values, mu.count)) is not None:
        frames = frames @ np.linalg.inv(stretches).swapaxes(1, 2)
    y, reflected = cell.folded((y[:, None] @ frames)[:, 0, :axes])
    frames[..., :axes] *= np.where(reflected, -1.0, 1.0)[:, None]
    signs = np.where(reflected[:, None], kinematics.load_signs, 1.0).prod(axis=2)
    loads = signs * loads_in_cell(kinematics, turns, loads)

    amplitudes = cell.amplitudes(mu.values, mu.count)
    coordinates = np.einsum("pkl,pl->pk", parts.reduced.solutions(mu), loads)
    uniform = loads @ kinematics.gradients
    if stretches is not None:
        uniform = np.einsum("pij,pj->pi", kinematics.pull_back(stretches), uniform)
    uniform = uniform.reshape(mu.count, -1, dim)[..., :axes]
    found, inside = cell.find(y, amplitudes)
    arguments = found.cells, found.reference, amplitudes, coordinates, uniform
    corrector, slope = cell.corrector(*(array[inside] for array in arguments))
    frames = frames[inside]
    if kinematics.has_rotations:
        corrector, slope = np.einsum("pij,pj->pi", frames, corrector), frames @ slope
    return inside, corrector, slope @ frames[..., :axes].swapaxes(1, 2)


def _function(mesh: dolfinx.mesh.Mesh, name: str, element: tuple[Any, ...]) -> dolfinx.fem.Function:
    return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name)
