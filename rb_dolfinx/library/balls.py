"""Discs and spheres of varying radius, on curved meshes whose nodes move with the radius."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

from mpi4py import MPI

import numpy as np

from rb_dolfinx.cell.cell import Cell, cell_from_arrays
from rb_dolfinx.cell.geometry import lagrange, tabulate
from rb_dolfinx.cell.shape import Displacements
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Ranges, require_whole
from rb_dolfinx.files.mesh_data import MeshData
from rb_dolfinx.library.common import TWO_PHASES, Materials, coincident, nodal_field, shaped_problem
from rb_dolfinx.library.remeshing import remeshed_by_n
from rb_dolfinx.physics.base import Parameters
from rb_dolfinx.physics.conduction import Conduction
from rb_dolfinx.physics.elasticity import Elasticity
from rb_dolfinx.physics.stokes import Stokes

# The ball's core is a copy of the cell, of this size in units of the radius.
_CORE = 0.8


@remeshed_by_n
def disc(
    physics: str = "conduction",
    *,
    array: str = "square",
    hole: bool = False,
    fraction: tuple[float, float] = (0.1, 0.6),
    n: int = 6,
    degree: int = 2,
    materials: Materials | None = None,
    parameters: Parameters | None = None,
    plane: str = "strain",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Conduction | Elasticity | Stokes:
    """A "square" or "hexagonal" array of discs, one unit apart, centred on the origin.

    A disc is the phase "inclusion", or a hole, and takes the share ``fraction`` of the area. Half a
    side of the cell has ``n`` curved elements. The default mesh is within 0.002% in conduction and
    0.02% in elasticity, and ``n=2`` is within 1%. Collective.

    Args:
        physics: "conduction", "elasticity", or "stokes" for flow around solid inclusions.
        array: "square" or "hexagonal".
        hole: Whether to leave a hole in place of the inclusion.
        fraction: The range of the parameter ``fraction``.
        n: The number of elements along half a side of the cell.
        degree: The degree of the finite elements, 1 or 2.
        materials: The material of each phase; `library` gives the defaults.
        parameters: The ranges of the materials' parameters.
        plane: "strain", "stress" or "generalized", for 2D elasticity.
        comm: The ranks that share the cell.

    Returns:
        The problem, to solve or to train.

    Raises:
        InputError: An argument is invalid, or neighbours touch within the range.
    """
    if array not in ("square", "hexagonal"):
        raise InputError(f"array must be 'square' or 'hexagonal', not {array!r}.")
    sides = 4 if array == "square" else 6
    angles = 2 * np.pi / sides * np.arange(sides + 1)
    normals = np.c_[np.cos(angles), np.sin(angles)]
    normals[np.abs(normals) < 1e-15] = 0
    blocks = [
        np.array([0 * a, a, b, (a + b) / (1 + a @ b)]) / 2 for a, b in itertools.pairwise(normals)
    ]
    cell, shape = _ball(comm, blocks, normals[:2], fraction, n, hole or physics == "stokes")
    ranges = {"fraction": fraction}
    if physics == "stokes":
        return _flow(cell, shape, ranges, materials, parameters, degree, plane)
    return shaped_problem(physics, cell, shape, ranges, materials, parameters, degree, plane)


@remeshed_by_n
def sphere(
    physics: str = "conduction",
    *,
    hole: bool = False,
    fraction: tuple[float, float] = (0.05, 0.35),
    n: int = 2,
    degree: int = 2,
    materials: Materials | None = None,
    parameters: Parameters | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Conduction | Elasticity | Stokes:
    """A simple cubic array of spheres.

    The default mesh is within about 0.1%. ``n=2`` is the least for 1%: ``n=1`` errs by up to 1.5%.
    In Stokes flow the default is within about 1%. Collective.

    Args:
        physics: "conduction", "elasticity", or "stokes" for flow around solid inclusions.
        hole: Whether to leave a hole in place of the inclusion.
        fraction: The range of the parameter ``fraction``.
        n: The number of elements along half a side of the cell.
        degree: The degree of the finite elements, 1 or 2.
        materials: The material of each phase; `library` gives the defaults.
        parameters: The ranges of the materials' parameters.
        comm: The ranks that share the cell.

    Returns:
        The problem, to solve or to train.

    Raises:
        InputError: An argument is invalid, or neighbours touch within the range.
    """
    corners = lagrange("hexahedron", 1).points
    blocks = [corners * signs for signs in itertools.product((-0.5, 0.5), repeat=3)]
    cell, shape = _ball(comm, blocks, np.eye(3), fraction, n, hole or physics == "stokes")
    ranges = {"fraction": fraction}
    if physics == "stokes":
        return _flow(cell, shape, ranges, materials, parameters, degree, "strain")
    return shaped_problem(physics, cell, shape, ranges, materials, parameters, degree, "strain")


def _flow(
    cell: Cell,
    shape: Displacements,
    ranges: Parameters,
    materials: Materials | None,
    parameters: Parameters | None,
    degree: int,
    plane: str,
) -> Stokes:
    """The flow through the matrix, whose material is its viscosity."""
    if (degree, plane) != (2, "strain"):
        raise InputError("physics='stokes' has velocities of degree 2, and takes no `plane`.")
    given = Ranges(parameters)
    if "fraction" in given:
        raise InputError("The range of 'fraction' is set by the shape's own argument.")
    materials = {"matrix": 1} if materials is None else materials
    if not isinstance(materials, Mapping) or [*materials] not in (["matrix"], [0]):
        raise InputError(
            f"physics='stokes' takes materials={{'matrix': viscosity}}, not {materials!r}."
        )
    (viscosity,) = materials.values()
    return Stokes(cell, viscosity=viscosity, parameters={**ranges, **given}, shape=shape)


def _ball(
    comm: MPI.Comm,
    blocks: list[Array],
    lattice: Array,
    fraction: tuple[float, float],
    n: int,
    hole: bool,
) -> tuple[Cell, Displacements]:
    """The cell that the blocks tile, each with its first corner at the centre of the ball."""
    require_whole("n", n, 1)
    dim = len(lattice)
    per_fraction = float(abs(np.linalg.det(lattice)) / (np.pi if dim == 2 else 4 * np.pi / 3))
    low, high = Ranges({"fraction": fraction})["fraction"]
    touching = 0.5**dim / per_fraction
    if not 0 < low <= high < touching:
        raise InputError(
            f"fraction must lie above 0 and below {touching:.4f}, where neighbours touch."
        )
    radius = float(np.mean((per_fraction * np.array([low, high])) ** (1 / dim)))

    cell_type = "quadrilateral" if dim == 2 else "hexahedron"
    patches = [p for block in blocks for p in _patches(cell_type, block, n) if not (hole and p[0])]
    tags = np.concatenate([np.full(len(fixed), tag) for tag, fixed, _ in patches])
    fixed, moving = (np.concatenate([p[k] for p in patches]).reshape(-1, dim) for k in (1, 2))
    points = fixed + radius * moving
    labels, first = coincident(points)
    names = {"matrix": 0} if hole else TWO_PHASES
    mesh = MeshData(points[first], labels.reshape(len(tags), -1), cell_type, 2, tags, names)
    amplitude = f"({per_fraction!r} * fraction) ** (1 / {dim}) - {radius!r}"
    shape = Displacements([(amplitude, nodal_field(points, moving))])
    return cell_from_arrays(comm, mesh, lattice), shape


def _patches(cell_type: str, block: Array, n: int) -> Iterator[tuple[int, Array, Array]]:
    """A block's phases and nodes, which lie at fixed + radius × moving."""
    dim = block.shape[1]

    def nodes(counts: np.ndarray) -> Array:
        offsets = np.array([*np.ndindex(*counts)])
        return (offsets[:, None] + lagrange(cell_type, 2).points) / counts

    def place(unit: Array) -> Array:
        return (tabulate(cell_type, 1, unit.reshape(-1, dim))[0] @ block).reshape(unit.shape)

    core = _CORE * place(nodes(np.full(dim, n)))
    yield 1, 0 * core, core
    for axis, (phase, layers) in itertools.product(range(dim), [(1, (n + 1) // 2), (0, n + 1)]):
        unit = nodes(np.where(np.arange(dim) == axis, layers, n))
        depth = unit[..., [axis]]
        unit[..., axis] = 1
        wall = place(unit)
        ray = wall / np.linalg.norm(wall, axis=2, keepdims=True)
        if phase:
            yield 1, 0 * wall, (1 - depth) * _CORE * wall + depth * ray
        else:
            yield 0, depth * wall, (1 - depth) * ray
