"""What the tests of several layers share."""

import numpy as np


def random_points(ranges, count, seed=1):
    """Uniform values of each parameter."""
    random = np.random.default_rng(seed)
    return {name: random.uniform(low, high, count) for name, (low, high) in ranges.items()}


def full_tensors(problem, mu, **options):
    """One full solve for each point of flat arrays."""
    rows = zip(*np.broadcast_arrays(*mu.values()), strict=True)
    solutions = (problem.solve(dict(zip(mu, row, strict=True)), **options) for row in rows)
    return np.array([solution.tensor for solution in solutions])


def assert_ordered(*matrices):
    """Each array of symmetric matrices is at most the next, with no tolerance."""
    for index in range(1, len(matrices)):
        margin = np.linalg.eigvalsh(matrices[index] - matrices[index - 1]).min()
        assert margin >= 0, f"matrix {index - 1} exceeds matrix {index} by {-margin:.2e}"


def assert_bracket(result, exact):
    """lower ≤ exact ≤ tensor as matrices, and so the entrywise bound holds."""
    assert_ordered(result.lower, exact, result.tensor)
    assert (np.abs(result.tensor - exact) <= result.bound).all()


def diagonals(matrices):
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def centred_box(n, dim):
    """Voxels that are true in a box of half the cell's side."""
    inside = np.abs((np.arange(n) + 0.5) / n - 0.5) < 0.25
    return np.all(np.meshgrid(*[inside] * dim, indexing="ij"), axis=0)
