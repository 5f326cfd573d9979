"""The strain and the stress inside one cell."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Batch, real_array
from rb_dolfinx.files.images import write_vti
from rb_dolfinx.fullorder.problem import Problem, coefficient_of, fields_of
from rb_dolfinx.macro.local_blocks import Block, LoadedCells
from rb_dolfinx.macro.output import by_component, write_arrays
from rb_dolfinx.macro.voxel_grid import VoxelGrid, not_voxels
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.model import Model, parts_of
from rb_dolfinx.online.parts import ModelParts
from rb_dolfinx.online.rotation import strain_rotation
from rb_dolfinx.runtime.memory import require_memory

# The strain comes with the stress at little cost, so both are kept if each has fewer entries.
_SMALL = 2**24


class LocalFields:
    """Fields at the quadrature points of the deformed cell, whole on every rank.

    Each array is computed when it is first read, and `write` needs none of them whole. Below,
    ``...`` stands for the axes of a batch. Nothing in it is collective.

    Attributes:
        phases: The phase of each element.
    """

    def __init__(
        self, cells: LoadedCells, shape: tuple[int, ...], turns: Array | None = None
    ) -> None:
        self._cells, self._shape, self.phases = cells, shape, cells.fields.phases
        self._arrays: dict[str, Array] = {}
        self._to_part: dict[str, Array] = {}
        if turns is not None:
            size, back = cells.kinematics.strains, turns.swapaxes(1, 2)
            self._to_part = {
                "points": turns[..., : cells.geometry.dim],
                "strain": strain_rotation(cells.kinematics, back)[:, :size, :size],
                "stress": strain_rotation(cells.kinematics, turns)[:, :size, :size].swapaxes(1, 2),
            }

    @property
    def points(self) -> Array:
        """The points, of shape ``(..., elements, points, dim)``.

        Those of a section have two coordinates, or three once an orientation has turned it.
        """
        cells = self._cells
        return self._whole(
            ["points"], (cells.kinematics.dim if self._to_part else cells.geometry.dim,)
        )

    @property
    def weights(self) -> Array:
        """Their volumes as fractions of the cell, so weighted sums are averages."""
        return self._whole(["weights"], ())

    @property
    def strain(self) -> Array:
        """The total strain in Voigt order; for conduction, the gradient."""
        if self._cells.kinematics.is_flow:
            raise InputError("The fields of Stokes flow have no strain. Use velocity.")
        return self._state("strain", "stress")

    @property
    def stress(self) -> Array:
        """The stress; for conduction, the conductivity times the gradient."""
        if self._cells.kinematics.is_flow:
            raise InputError("The fields of Stokes flow have no stress. Use velocity.")
        return self._state("stress", "strain")

    @property
    def velocity(self) -> Array:
        """In Stokes flow, the fluid's velocity under the pressure gradient; zero in the solid."""
        kinematics = self._cells.kinematics
        if not kinematics.is_flow:
            raise InputError("A velocity belongs to Stokes flow.")
        if "velocity" not in self._arrays:
            self._arrays["velocity"] = -self._whole(["stress"], (kinematics.dim,))
            del self._arrays["stress"]
        return self._arrays["velocity"]

    def write(self, path: PathLike) -> None:
        """Write each element's phase, mean strain and mean stress (or velocity), for ParaView.

        Not collective: call it on one rank.

        Args:
            path: The file. Its name ends in .vtu, or in .vti for a cell of voxels. There the array
                ``solid`` is 0 in the void.

        Raises:
            InputError: The name has another ending, the cell does not fit a .vti file, or the
                fields are those of a batch.
            FileError: The file cannot be written.
        """
        cells, suffix = self._cells, Path(path).suffix.lower()
        if suffix not in (".vtu", ".vti"):
            raise InputError(f"Cannot write {path}: its name must end in .vtu or .vti.")
        if len(cells.loads) != 1:
            raise InputError(f"A file holds one cell, not {len(cells.loads)}: localize one point.")
        if suffix == ".vti":
            self._write_image(path)
            return
        means = self._means(len(self.phases), None)
        points = cells.moved_points(0)
        if self._to_part:
            points = points @ self._to_part["points"][0].T
        write_arrays(path, MPI.COMM_SELF, replace(cells.geometry, points=points), {}, means)

    def __repr__(self) -> str:
        states = f", in {' x '.join(map(str, self._shape))} states" if self._shape else ""
        return (
            f"Local {self._cells.kinematics.name} fields on {len(self.phases):,} elements{states}"
        )

    def _write_image(self, path: PathLike) -> None:
        cells = self._cells
        grid = VoxelGrid.of(cells.fields)
        if cells.amplitudes.any() or cells.stretches is not None:
            raise not_voxels("is deformed by a shape map")
        upright = np.eye(cells.kinematics.dim, len(grid.shape))
        if self._to_part and (self._to_part["points"] != upright).any():
            raise not_voxels("is turned by an orientation")
        means = self._means(math.prod(grid.shape), grid)
        arrays = {name: a.reshape(*grid.shape, *a.shape[1:]) for name, a in means.items()}
        write_vti(path, grid.spacing, arrays)

    def _means(self, count: int, grid: VoxelGrid | None) -> Mapping[str, np.ndarray]:
        """The arrays of a file, with a row for each element, or for each voxel of a grid."""
        fields, kinematics = self._cells.fields, self._cells.kinematics
        names = ("stress",) if kinematics.is_flow else ("strain", "stress")
        means = {name: np.zeros((count, kinematics.strains)) for name in names}
        phases, solid = np.zeros(count, self.phases.dtype), np.zeros(count, bool)
        for block in self._cells.blocks():
            rows: Any = block.elements
            if grid:
                corners = fields.points.take(fields.cells[rows].T, axis=0)
                rows = np.ravel_multi_index(grid.indices(corners), grid.shape)
            phases[rows], solid[rows] = self.phases[block.elements], True
            shares = block.weights[0] / block.weights[0].sum(axis=0)
            for name, mean in means.items():
                mean[rows] = np.einsum("qe,iqe->ei", shares, self._field(block, name)[:, 0])
        if kinematics.is_flow:
            marks = {"meshed": solid} if grid else {}
            return {"phase": phases, **marks, "velocity": -means["stress"]}
        marks = {"solid": solid} if grid else {}
        return {"phase": phases, **marks, **by_component(kinematics, means)}

    def _state(self, name: str, other: str) -> Array:
        cells = self._cells
        size = len(cells.loads) * len(self.phases) * len(cells.reference) * cells.kinematics.strains
        return self._whole([name, other] if size < _SMALL else [name], (cells.kinematics.strains,))

    def _whole(self, names: list[str], components: tuple[int, ...]) -> Array:
        """The first of some fields, which are put together in one pass."""
        if names[0] not in self._arrays:
            cells = self._cells
            shape = (len(self.phases), len(cells.reference), *components)
            needed = 8.0 * len(cells.loads) * math.prod(shape)
            require_memory(MPI.COMM_SELF, needed, f"The array of local {names[0]}")
            arrays = {name: np.empty((len(cells.loads), *shape)) for name in names}
            for block in cells.blocks():
                for name, array in arrays.items():
                    target, values = array[block.states, block.elements], self._field(block, name)
                    if math.prod(components) > 2:
                        target[:] = values.transpose(1, 3, 2, 0)
                        continue
                    for index in np.ndindex(components):  # an inner loop of two would be slower
                        target[..., *index] = values[index].swapaxes(1, 2)
            self._arrays |= {n: array.reshape(*self._shape, *shape) for n, array in arrays.items()}
        return self._arrays[names[0]]

    def _field(self, block: Block, name: str) -> Array:
        """A block's field, in the frame of the part."""
        values = getattr(block, name)
        if name not in self._to_part:
            return values
        return np.einsum("sij,jsqe->isqe", self._to_part[name][block.states], values)


def localize(
    source: Model | Problem,
    /,
    mu: Mapping[str, Any] | None,
    strain: Any,
    *,
    temperature: Any = 0.0,
    size: int | None = None,
) -> LocalFields:
    """The fields inside the cell under a macroscopic strain or gradient.

    The parameters, the strains and the temperatures broadcast against each other, and their axes
    lead those of the fields. The brackets bound the energy of the fields' error, not their value
    at a point. Collective for a problem, but not for a model.

    Args:
        source: A model; or a problem, for the fields of a full solve.
        mu: A number or an array for each parameter. A problem takes one point.
        strain: The mean strain in Voigt order, or the mean gradient, along the last axis. In Stokes
            flow it is the gradient of the pressure.
        temperature: The temperature change, where there is thermal expansion.
        size: Use only this many of a model's basis functions.

    Returns:
        The strain and the stress, or the velocity, at the quadrature points of the deformed cell.

    Raises:
        InputError: A parameter, the strain or the size is invalid, the shapes do not broadcast, or
            there is a temperature but no thermal expansion.

    Example:
        >>> model = rb.train(rb.library.laminate())
        >>> fields = rb.localize(model, {"fraction": 0.5, "sigma": 3.0}, [0, 1])
        >>> flux = fields.stress[..., 1]  # uniform across the layers
        >>> print(flux.min().round(6), flux.max().round(6))
        1.5 1.5
    """
    if isinstance(source, Problem):
        if size is not None:
            raise InputError("size counts a model's basis functions, and a problem has none.")
        coefficient = coefficient_of(source)
        kinematics, point = coefficient.kinematics, coefficient.ranges.check_point(mu)
        batch, loads = _states(kinematics, Batch(point, ()), strain, temperature)
        fields, units = fields_of(source.solve(mu)), np.eye(kinematics.loads)[None]
        return LocalFields(LoadedCells(fields, kinematics, batch, loads, units), batch.shape)
    parts = parts_of(source)
    batch, loads = _states(parts.kinematics, parts.ranges.check(mu), strain, temperature)
    return LocalFields(loaded_cells(parts, batch, loads, size), batch.shape)


def field_names(fields: LocalFields) -> tuple[str, ...]:
    """The fields that this physics has, the chief one first."""
    return ("velocity",) if fields._cells.kinematics.is_flow else ("stress", "strain")


def loaded_cells(
    parts: ModelParts, mu: Batch, loads: Array, size: int | None = None
) -> LoadedCells:
    """A model's cell at each point of a batch, under the load in that row."""
    # The fields are computed later, when the caller's arrays may have changed.
    values = {
        n: v[0] if v.ndim and v.size and not np.ptp(v) else v.copy() for n, v in mu.values.items()
    }
    mu = Batch(values, (len(loads),) if any(v.ndim for v in values.values()) else (1,))
    solutions = parts.reduced_at(size).solutions(mu)
    return LoadedCells(parts.fields.get(), parts.kinematics, mu, loads, solutions)


def require_thermal(kinematics: Kinematics) -> None:
    """Refuse a temperature where nothing expands."""
    if not kinematics.thermal:
        raise InputError("A temperature needs materials that have an `alpha`.")


def _states(
    kinematics: Kinematics, mu: Batch, strain: Any, temperature: Any
) -> tuple[Batch, Array]:
    """The parameters and a row of loads for each state, once all are broadcast."""
    strain, heat = real_array(strain, "strain"), real_array(temperature, "temperature")
    finite = np.isfinite(strain).all() and np.isfinite(heat).all()
    if strain.shape[-1:] != (kinematics.strains,) or not finite:
        raise InputError(
            f"Give {kinematics.strains} finite components of strain, and a finite temperature."
        )
    if heat.any():
        require_thermal(kinematics)
    shapes = mu.shape if mu.count != 1 else (), strain.shape[:-1], heat.shape
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"The parameters, the strains and the temperatures do not broadcast: {shapes}."
        ) from None
    loads = np.empty((*shape, kinematics.loads))
    loads[..., : kinematics.strains], loads[..., kinematics.strains :] = strain, heat[..., None]
    values = {
        name: np.broadcast_to(v.reshape(mu.shape), shape).ravel() if v.ndim else v
        for name, v in mu.values.items()
    }
    return Batch(values, shape), loads.reshape(-1, kinematics.loads)
