"""The fields inside many loaded cells, in blocks that stay in the cache.

A block's arrays have the axes ``(..., states, points, elements)``, so that NumPy's inner loops run
along the elements and not along the few components.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rb_dolfinx.cell.geometry import Geometry, invert, tabulate
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.formulas.formula import walk
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.online.fields import CellFields
from rb_dolfinx.online.kinematics import Kinematics

# A block holds about this many quadrature points, summed over its states.
_BLOCK = 2**14
# So many states in a block make good use of one reading of the basis.
_STATES = 32
_NODES = 2**14
# Elements that differ by less than this share of their size are translates of each other.
_SAME_SHAPE = 1e-12
_COORDINATES = ("y0", "y1", "y2")


class LoadedCells:
    """A cell in many states, each with its own parameters and load.

    Args:
        mu: The parameters of the states, or one point for all.
        loads: Shape ``(states, loads)``.
        solutions: Each load's corrector in the basis, of shape ``(points of mu, size, loads)``.
    """

    def __init__(
        self, fields: CellFields, kinematics: Kinematics, mu: Batch, loads: Array, solutions: Array
    ) -> None:
        self.fields, self.kinematics, self.mu, self.loads = fields, kinematics, mu, loads
        self.geometry = Geometry(
            fields.cell_type, fields.geometry_degree, fields.points, fields.cells
        )
        self.reference, self.rule_weights = self.geometry.rule(fields.quadrature_degree)
        self.amplitudes = Program(fields.amplitudes)(mu.values, (len(loads),)).T.copy()
        self.stretches = fields.stretches(mu.values, len(loads))
        # The basis lives in the cell before its stretch, and so do these gradients.
        self.uniform, self.to_strain = loads @ kinematics.gradients, kinematics.strain
        if self.stretches is not None:
            self.uniform = np.einsum(
                "sij,sj->si", kinematics.pull_back(self.stretches), self.uniform
            )
            self.to_strain = kinematics.strain @ kinematics.pull_back(np.linalg.inv(self.stretches))
        self.coordinates = (solutions @ loads[..., None])[..., 0]
        # Differentiate the fewest fields that span the correctors.
        count, size = self.coordinates.shape
        self.basis = fields.basis[:size].transpose(2, 0, 1)
        if count <= min(size, kinematics.loads):
            self.basis, self.coordinates = _mixed(self.coordinates, self.basis), np.eye(count)
        elif len(solutions) == 1 and kinematics.loads < size:
            self.basis, self.coordinates = _mixed(solutions[0].T, self.basis), loads

    def blocks(self) -> Iterator[Block]:
        """Blocks that together cover each state in each element once."""
        count, points = len(self.loads), len(self.reference)
        sharing = max(min(count, _STATES), self.basis.shape[1] // 8, 1)
        width = max(1, min(_BLOCK // (sharing * points), len(self.fields.cells)))
        height, law = max(1, _BLOCK // (width * points)), _Law(self)
        for first in range(0, len(self.fields.cells), width):
            tile = _Tile(self, slice(first, first + width))
            for start in range(0, count, height):
                yield Block(self, law, tile, slice(start, start + height))

    def moved_points(self, state: int) -> Array:
        """The geometry nodes of the deformed cell."""
        moves = np.tensordot(self.amplitudes[state], self.fields.displacements, 1)
        points, dim = self.fields.points + moves, self.geometry.dim
        return points if self.stretches is None else points @ self.stretches[state, :dim, :dim].T


@dataclass(frozen=True)
class Block:
    """Some states in some elements. Each field is computed when it is first read."""

    _cells: LoadedCells
    _law: _Law
    _tile: _Tile
    states: slice

    @property
    def elements(self) -> slice:
        """The block's elements."""
        return self._tile.elements

    @cached_property
    def points(self) -> Array:
        """The deformed quadrature points, with their coordinates first."""
        places, amplitudes = self._tile.places, self._cells.amplitudes[self.states]
        points, dim = places[:, :1] + _combined(amplitudes, places[:, 1:]), len(places)
        if (stretches := self._cells.stretches) is None:
            return points
        return np.einsum("sij,jsqe->isqe", stretches[self.states, :dim, :dim], points)

    @cached_property
    def weights(self) -> Array:
        """Their volumes, as fractions of the cell."""
        stretch = np.abs(self._map[1]) if self._cells.amplitudes.size else 1.0
        return np.broadcast_to(self._tile.weights * stretch, self._shape)

    @cached_property
    def strain(self) -> Array:
        """The strain, with its components first."""
        cells, kinematics = self._cells, self._cells.kinematics
        gradient = _combined(cells.coordinates[self.states], self._tile.basis_gradients)
        uniform = cells.uniform[self.states].T.reshape(len(gradient), kinematics.dim, -1, 1, 1)
        gradient += uniform[:, : kinematics.cell_dim]
        if cells.amplitudes.size:
            adjugate, determinant = self._map
            gradient = np.einsum("ck...,kd...->cd...", gradient, adjugate)
            gradient /= determinant
        if kinematics.section:
            across = np.broadcast_to(uniform[:, -1:], gradient[:, :1].shape)
            gradient = np.concatenate([gradient, across], axis=1)
        gradient = gradient.reshape(-1, *self._shape)
        if cells.stretches is None:
            return np.tensordot(cells.to_strain, gradient, 1)
        return np.einsum("sij,jsqe->isqe", cells.to_strain[self.states], gradient)

    @cached_property
    def stress(self) -> Array:
        """The stress, with its components first. In a flow, it is minus the velocity."""
        if self._cells.kinematics.is_flow:
            coordinates = self._cells.coordinates[self.states] * self._law.weights(self)
            return _combined(coordinates, self._tile.basis_values)
        heat = self._cells.loads[self.states, len(self.strain) :].T[..., None, None]
        state, stress = [*self.strain, *heat], np.zeros_like(self.strain)
        weights = self._law.weights(self)
        for (row, column), terms in self._tile.law_entries.items():
            if weights.ndim == 2:
                entry = _combined(weights, terms)
            else:
                entry = np.einsum("tsqe,tqe->sqe", weights, terms)
            stress[row] += entry * state[column]
        return stress

    @property
    def _shape(self) -> tuple[int, ...]:
        cells = self._cells
        return len(cells.loads[self.states]), len(cells.reference), self._tile.count

    @cached_property
    def _map(self) -> tuple[Array, Array]:
        """The adjugate and the determinant of the shape map's gradient."""
        gradient = _combined(self._cells.amplitudes[self.states], self._tile.move_gradients)
        for axis in range(len(gradient)):
            gradient[axis, axis] += 1
        adjugate = _adjugate(gradient)
        return adjugate, np.einsum("k...,k...->...", gradient[0], adjugate[:, 0])


class _Law:
    """The weights of the material law's terms."""

    def __init__(self, cells: LoadedCells) -> None:
        formulas = cells.fields.law_weights
        self._mu, self._program, self._uniform = cells.mu, Program(formulas), None
        if not any(n.op == "variable" and n.value in _COORDINATES for n in walk(formulas)):
            self._uniform = self._program(cells.mu.values, (len(cells.loads),)).T.copy()

    def weights(self, block: Block) -> Array:
        """Of shape (states, terms), or (terms, states, points, elements) if they vary in space."""
        if self._uniform is not None:
            return self._uniform[block.states]
        values = {n: np.reshape(v, (-1, 1, 1)) for n, v in self._mu.take(block.states).items()}
        values |= dict(zip(_COORDINATES, block.points, strict=False))
        return self._program(values, block.points.shape[1:])


class _Tile:
    """What all states share in some elements."""

    def __init__(self, cells: LoadedCells, elements: slice) -> None:
        self._cells, self._fields, self.elements = cells, cells.fields, elements
        self._geometry = cells.geometry.subset(cells.fields.cells[elements])
        self.count = len(self._geometry.cells)

    @cached_property
    def basis_gradients(self) -> Array:
        nodal = self._cells.basis[:, :, self._fields.dofs[self.elements].T]
        return self._gradients(self._fields.degree, nodal)

    @cached_property
    def basis_values(self) -> Array:
        fields, reference = self._fields, self._cells.reference
        nodal = self._cells.basis[:, :, fields.dofs[self.elements].T]
        if not fields.degree:
            return nodal.repeat(len(reference), axis=2)
        return tabulate(fields.cell_type, fields.degree, reference)[0] @ nodal

    @cached_property
    def move_gradients(self) -> Array:
        return self._gradients(self._geometry.degree, self._moves)

    @cached_property
    def places(self) -> Array:
        """The points, then each displacement there: (dim, 1 + displacements, points, elements)."""
        geometry = self._geometry
        nodal = np.concatenate([geometry.points[geometry.cells].T[:, None], self._moves], axis=1)
        return tabulate(geometry.cell_type, geometry.degree, self._cells.reference)[0] @ nodal

    @cached_property
    def weights(self) -> Array:
        volumes = np.abs(self._jacobians[1]) * self._cells.rule_weights
        return volumes.T / (self._fields.volume or abs(invert(self._fields.lattice)[1]))

    @cached_property
    def law_entries(self) -> dict[tuple[int, int], Array]:
        """The non-zero entries of the law, each of shape (terms, points or 1, elements)."""
        rows = self._fields.law_rows[self.elements].T
        used, position = np.unique(rows, return_inverse=True)
        matrices, position = self._fields.law_matrices[used], position.reshape(rows.shape)
        return {
            (row, column): matrices[:, :, row, column].T.take(position, axis=1)
            for row, column in np.argwhere(matrices.any(axis=(0, 1)))
        }

    @cached_property
    def _moves(self) -> Array:
        return self._fields.displacements.transpose(2, 0, 1)[:, :, self._geometry.cells.T]

    @cached_property
    def _jacobians(self) -> tuple[Array, Array]:
        """Inverses and determinants, of shape (elements, points, ...). Equal elements share one."""
        geometry = self._geometry
        nodes = geometry.points.take(geometry.cells.T, axis=0)
        edges = nodes[1:] - nodes[0]
        if np.abs(edges - edges[:, :1]).max() <= _SAME_SHAPE * np.abs(edges[:, 0]).max():
            geometry = geometry.subset(geometry.cells[:1])
        return invert(geometry.slopes(geometry.points, self._cells.reference))

    def _gradients(self, degree: int, nodal: Array) -> Array:
        """From (components, fields, nodes, elements) to (components, dim, fields, points, ...)."""
        table = tabulate(self._geometry.cell_type, degree, self._cells.reference)[1]
        inverses, nodal = self._jacobians[0], np.ascontiguousarray(nodal, float)
        if len(inverses) == 1:
            table = table @ inverses[0]
        slopes = table.transpose(2, 0, 1).copy()[:, None] @ nodal[:, None]
        if len(inverses) == 1:
            return slopes
        return np.einsum("crkqe,rdqe->cdkqe", slopes, inverses.transpose(2, 3, 1, 0).copy())


def _combined(coordinates: Array, fields: Array) -> Array:
    """Combinations of fields of shape (..., fields, points, elements), with states for fields."""
    *leading, count, points, elements = fields.shape
    if count == 1:  # BLAS is slow at outer products
        return coordinates[..., None] * fields
    flat = coordinates @ fields.reshape(*leading, count, points * elements)
    return flat.reshape(*leading, len(coordinates), points, elements)


def _mixed(coordinates: Array, basis: Array) -> Array:
    """Combinations of a basis of shape (components, size, nodes), which is never copied whole."""
    mixed = np.empty((len(basis), len(coordinates), basis.shape[2]))
    for start in range(0, basis.shape[2], _NODES):
        span = slice(start, start + _NODES)
        mixed[..., span] = coordinates @ np.ascontiguousarray(basis[..., span], float)
    return mixed


def _adjugate(m: Array) -> Array:
    """Of matrices whose two indices come first."""
    if len(m) == 2:
        return np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
    adjugate = np.empty_like(m)
    for i, j in np.ndindex(3, 3):
        adjugate[j, i] = m[i - 2, j - 2] * m[i - 1, j - 1] - m[i - 2, j - 1] * m[i - 1, j - 2]
    return adjugate
