"""The paper's experiment: its training, its macro problem and our choice of μ(x)."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
from display import COMM
from dolfinx import mesh
from resolved import CONDITIONS

import rb_dolfinx as rb

SAMPLES, SIZE, THETA0 = 50, 20, 0.99
Points = dict[str, np.ndarray]


def cell_problem(n: int, delta: float) -> rb.Conduction:
    """The cell with h_Y = 1 / n. It is small, so every rank keeps its own."""
    return rb.library.rectangular_inclusion(n, delta, THETA0, comm=MPI.COMM_SELF)


def uniform_sample(problem: rb.Conduction, seed: int, count: int = SAMPLES) -> Points:
    random = np.random.default_rng(seed)
    return {name: random.uniform(*ends, count) for name, ends in problem.parameters.items()}


def each(points: Points) -> list[dict[str, float]]:
    return [dict(zip(points, row, strict=True)) for row in zip(*points.values(), strict=True)]


def train(problem: rb.Conduction) -> rb.Model:
    """N = 20 basis functions from p = 50 random points, with the residual bound."""
    sample = uniform_sample(problem, seed=0)
    return rb.train(
        problem, tol=0, max_size=SIZE, samples=sample, certificate="residual", progress=False
    )


def grading(delta: float) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """A smooth field μ(x) that spans the ranges. The paper does not give its own."""

    def wave(centre: float, height: float, axis: int, x: np.ndarray) -> np.ndarray:
        return centre + height * np.cos(np.pi * x[axis])

    return {
        "b1": partial(wave, 0.25, delta, 0),
        "b2": partial(wave, 0.25, delta, 1),
        "c1": partial(wave, 0.75, -delta, 1),
        "c2": partial(wave, 0.75, -delta, 0),
        "theta": lambda x: -THETA0 * np.sin(np.pi / 2 * (x[0] + x[1])),
    }


def square(n: int) -> mesh.Mesh:
    """The unit square in triangles cut along x1 = -x0."""
    return mesh.create_unit_square(COMM, n, n, diagonal=mesh.DiagonalType.left)


def homogenized(model: rb.Model, delta: float, n: int) -> rb.MacroProblem:
    """The solved macro problem on an n × n grid."""
    macro = rb.MacroProblem(model, square(n), grading(delta), **CONDITIONS)
    macro.solve()
    return macro


def corrector_errors(
    problem: rb.Conduction, model: rb.Model, mu: dict[str, float], sizes: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """‖∇(w_i - w_iN)‖ for each size and direction, and ‖∇w_i‖, in L² of the cell."""
    errors, norms = np.empty((len(sizes), 2)), np.empty(2)
    for i, load in enumerate(np.eye(2)):
        full = rb.localize(problem, mu, load)
        others = [load, *(rb.localize(model, mu, load, size=size).strain for size in sizes)]
        squares = [(full.weights[..., None] * (full.strain - other) ** 2).sum() for other in others]
        norms[i], *errors[:, i] = np.sqrt(squares)
    return errors, norms
