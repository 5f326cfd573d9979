"""Dense P1 solvers for the two uniform conditions. Neumann's is solved with tractions."""

import itertools
import math

import numpy as np

VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def uniform_tensors(points, cells, matrices, elastic=False):
    """The Dirichlet and the Neumann tensor of a mesh with no holes, from a matrix for each cell."""
    dim = points.shape[1]
    units = np.eye(dim)[:, None]
    if elastic:
        units = np.zeros((len(VOIGT[dim]), dim, dim))
        for unit, (i, j) in zip(units, VOIGT[dim], strict=True):
            unit[i, j] = unit[j, i] = 1
    components = units.shape[1]
    stiffness = np.zeros((len(points) * components,) * 2)
    tractions, volume = np.zeros((len(units), len(stiffness))), 0.0
    for cell, matrix in zip(cells, matrices, strict=True):
        affine = np.c_[np.ones(dim + 1), points[cell]]
        size = abs(np.linalg.det(affine)) / math.factorial(dim)
        strain = np.einsum("sci,in->snc", units, np.linalg.inv(affine)[1:]).reshape(len(units), -1)
        unknowns = (components * cell[:, None] + np.arange(components)).ravel()
        stiffness[np.ix_(unknowns, unknowns)] += size * strain.T @ matrix @ strain
        tractions[:, unknowns] += size * strain
        volume += size

    facets = [np.sort(cells[:, c], axis=1) for c in itertools.combinations(range(dim + 1), dim)]
    facets, counts = np.unique(np.concatenate(facets), axis=0, return_counts=True)
    inner = ~np.isin(np.arange(len(points)), facets[counts == 1]).repeat(components)
    linear = np.einsum("sci,ni->snc", units / units.sum(axis=(1, 2), keepdims=True), points)
    fields = linear.reshape(len(units), -1).T.copy()
    fields[inner] -= np.linalg.solve(stiffness[np.ix_(inner, inner)], (stiffness @ fields)[inner])
    compliance = tractions @ np.linalg.pinv(stiffness, rcond=1e-12) @ tractions.T / volume
    return {
        "dirichlet": fields.T @ stiffness @ fields / volume,
        "neumann": np.linalg.inv(compliance),
    }
