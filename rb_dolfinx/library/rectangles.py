"""Problems whose shape changes by moving planes."""

from __future__ import annotations

from numbers import Real

from mpi4py import MPI

import numpy as np

from rb_dolfinx.cell.cell import cell_from_arrays
from rb_dolfinx.cell.shape import Breakpoints
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.library.common import TWO_PHASES, Materials, require_dimension, shaped_problem
from rb_dolfinx.library.grids import graded_axis, grid
from rb_dolfinx.physics.base import Parameters
from rb_dolfinx.physics.conduction import Conduction
from rb_dolfinx.physics.elasticity import Elasticity


def rectangular_inclusion(
    n: int = 20, delta: float = 0.1, theta0: float = 0.99, *, comm: MPI.Comm = MPI.COMM_WORLD
) -> Conduction:
    """Boyaval's cell: the rectangle [b1, c1] × [b2, c2] conducts 1 + theta, and the matrix 1.

    At theta = −0.99 the default mesh is 1% too high, and 2.1% for the flattest rectangle. ``n=36``
    gives 1%. Collective.

    Args:
        n: The mesh has 2 n² linear triangles.
        delta: b1 and b2 range over 0.25 ± delta, and c1 and c2 over 0.75 ± delta.
        theta0: theta ranges over [-theta0, 0].
        comm: The ranks that share the cell.

    Returns:
        The problem, with the parameters b1, b2, c1, c2 and theta.

    Raises:
        InputError: An argument is invalid, or within the ranges the rectangle collapses, meets the
            faces or stops conducting.
    """
    if not all(isinstance(value, Real) for value in (delta, theta0)):
        raise InputError(f"delta and theta0 must be numbers, not {delta!r} and {theta0!r}.")
    axis = graded_axis(n, [0.25, 0.75])
    mesh = grid(
        [axis, axis], lambda y: (np.abs(y - 0.5) < 0.25).all(axis=1), TWO_PHASES, triangles=True
    )
    low, high = (0.25 - delta, 0.25 + delta), (0.75 - delta, 0.75 + delta)
    return Conduction(
        cell_from_arrays(comm, mesh),
        {"matrix": 1.0, "inclusion": "1 + theta"},
        parameters={"b1": low, "b2": low, "c1": high, "c2": high, "theta": (-theta0, 0.0)},
        shape=Breakpoints({0: {0.25: "b1", 0.75: "c1"}, 1: {0.25: "b2", 0.75: "c2"}}),
    )


def laminate(
    physics: str = "conduction",
    *,
    dim: int = 2,
    fraction: tuple[float, float] = (0.1, 0.9),
    materials: Materials | None = None,
    parameters: Parameters | None = None,
    plane: str = "strain",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Conduction | Elasticity:
    """Two layers normal to the last axis. "inclusion" takes the share ``fraction``.

    The correctors are piecewise linear, so the finite-element tensor is exact. Collective.

    Args:
        physics: "conduction" or "elasticity".
        dim: The dimension, 2 or 3.
        fraction: The range of the parameter ``fraction``.
        materials: The material of each phase; `library` gives the defaults.
        parameters: The ranges of the materials' parameters.
        plane: "strain", "stress" or "generalized", for 2D elasticity.
        comm: The ranks that share the cell.

    Returns:
        The problem, to solve or to train.

    Raises:
        InputError: An argument is invalid, or the shape folds over within the range.

    Example:
        >>> problem = rb.library.laminate(dim=3)
        >>> problem.solve({"fraction": 0.5, "sigma": 3.0}).tensor.diagonal().round(6)
        array([2. , 2. , 1.5])
    """
    require_dimension(dim)
    mesh = grid([graded_axis(2, [0.5])] * dim, lambda y: y[:, -1] < 0.5, TWO_PHASES)
    cell, shape = cell_from_arrays(comm, mesh), Breakpoints({dim - 1: {0.5: "fraction"}})
    ranges = {"fraction": fraction}
    return shaped_problem(physics, cell, shape, ranges, materials, parameters, 1, plane)


def strut_lattice(
    physics: str = "conduction",
    *,
    dim: int = 2,
    thickness: tuple[float, float] = (0.15, 0.5),
    n: int = 30,
    degree: int = 1,
    materials: Materials | None = None,
    parameters: Parameters | None = None,
    plane: str = "strain",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Conduction | Elasticity:
    """Struts of the phase "solid" along each axis, which cross at the centre of the unit cell.

    The parameters t0, t1 (and t2) are the struts' thickness measured along y0, y1 (and y2): the
    strut that runs along y0 is t1 thick in 2D, and has the section t1 × t2 in 3D. Each ranges over
    ``thickness``. A strut is ``n`` elements long and a third as many thick.

    The default mesh is up to 0.8% too high in 2D conduction, and about 1.3% in 3D, where ``n=39``
    gives 1%. Shear moduli are 5 to 8% too high. For them 1% takes about ``n=120``, or 180 with
    unequal struts in 2D, or 60 with ``degree=2``. Collective.

    Args:
        physics: "conduction" or "elasticity".
        dim: The dimension, 2 or 3.
        thickness: The range of each thickness.
        n: The number of elements along a strut.
        degree: The degree of the finite elements, 1 or 2.
        materials: The material of each phase; `library` gives the defaults.
        parameters: The ranges of the materials' parameters.
        plane: "strain", "stress" or "generalized", for 2D elasticity.
        comm: The ranks that share the cell.

    Returns:
        The problem, to solve or to train.

    Raises:
        InputError: An argument is invalid, or the shape folds over within the range.
    """
    require_dimension(dim)
    low, high = 1 / 3, 2 / 3

    def phase(y: np.ndarray) -> np.ndarray:
        return np.where(((low < y) & (y < high)).sum(axis=1) >= dim - 1, 0, -1)

    cell = cell_from_arrays(comm, grid([graded_axis(n, [low, high])] * dim, phase, {"solid": 0}))
    shape = Breakpoints({k: {low: f"(1 - t{k}) / 2", high: f"(1 + t{k}) / 2"} for k in range(dim)})
    ranges = {f"t{k}": thickness for k in range(dim)}
    return shaped_problem(physics, cell, shape, ranges, materials, parameters, degree, plane)
