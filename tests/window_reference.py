"""An oversampled window in SciPy alone, on Lagrange elements that are tensor products."""

from functools import reduce

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve


def _line(ends, degree):
    """Gauss points and weights, with the values and slopes there of each basis function."""
    points, weights = np.polynomial.legendre.leggauss(degree + 2)
    points, sizes = (points + 1) / 2, np.diff(ends)
    polynomials = np.linalg.inv(np.vander(np.linspace(0, 1, degree + 1), increasing=True))
    powers = np.vander(points, degree + 1, increasing=True)
    shapes = powers @ polynomials, powers[:, :-1] * np.arange(1, degree + 1) @ polynomials[1:]
    values, slopes = np.zeros((2, len(sizes), len(points), degree * len(sizes) + 1))
    for k, size in enumerate(sizes):
        own = slice(degree * k, degree * (k + 1) + 1)
        values[k, :, own], slopes[k, :, own] = shapes[0], shapes[1] / size
    places = (ends[:-1, None] + np.outer(sizes, points)).ravel()
    tables = (sparse.csr_array(a.reshape(len(places), -1)) for a in (values, slopes))
    return places, np.outer(sizes, weights / 2).ravel(), *tables


def window_tensor(medium, ends, dim, degree, boundary):
    """The mean flux over the mean gradient in the unit box, on a grid with these nodes.

    ``medium`` gives a matrix, in its first two axes, at coordinates of shape (dim, points).
    """
    places, weights, values, slopes = _line(np.asarray(ends, float), degree)
    y = np.reshape(np.meshgrid(*[places] * dim, indexing="ij"), (dim, -1))
    weights, a, axes = reduce(np.kron, [weights] * dim), medium(y), range(dim)
    gradient = [reduce(sparse.kron, [slopes if k == i else values for k in axes]) for i in axes]
    stiffness = sum(
        gradient[i].T @ sparse.diags_array(weights * a[i, j]) @ gradient[j]
        for i, j in np.ndindex(dim, dim)
    )
    free = sparse.eye_array(values.shape[1]).tocsc()
    held, tied = free[:, 1:-1], sparse.hstack([free[:, [0]] + free[:, [-1]], free[:, 1:-1]])
    inner, flux, mean = weights * (np.abs(y - 0.5) < 0.5).all(axis=0), [], []
    for load in axes:
        lines = {
            "periodic": [tied] * dim,
            "mirror": [held if k == load else free for k in axes],
            "dirichlet": [held] * dim,
            "neumann": [free] * dim,
        }[boundary]
        space = reduce(sparse.kron, lines).tocsc()
        if boundary in ("periodic", "neumann"):
            space = space[:, 1:]
        matrix = space.T @ stiffness @ space
        force = -space.T @ sum(gradient[i].T @ (weights * a[i, load]) for i in axes)
        if boundary == "neumann":  # the corrector's gradient has zero mean
            rows = sparse.csr_array([weights @ g for g in gradient]) @ space
            matrix = sparse.block_array([[matrix, rows.T], [rows, None]])
            force = np.r_[force, np.zeros(dim)]
        corrector = space @ spsolve(matrix.tocsc(), force)[: space.shape[1]]
        state = np.array([g @ corrector + (i == load) for i, g in enumerate(gradient)])
        flux.append(np.einsum("ijp,jp,p->i", a, state, inner))
        mean.append(state @ inner)
    if boundary == "mirror" and ends[0] == 0:  # the means are those of the reflected cell
        return np.diag(np.diagonal(flux))
    return np.transpose(flux) @ np.linalg.inv(np.transpose(mean))
