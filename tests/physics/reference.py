"""A separate isoparametric solver in NumPy and SciPy, for meshes whose faces match."""

import basix
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from rb_dolfinx.runtime import compat

VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def hooke(young, nu, dim, plane="strain"):
    """The textbook Voigt matrix."""
    lam, mu = young * nu / ((1 + nu) * (1 - 2 * nu)), young / (2 * (1 + nu))
    if plane == "stress":
        lam = 2 * lam * mu / (lam + 2 * mu)
    matrix = np.diag([2.0 * mu if i == j else mu for i, j in VOIGT[dim]])
    matrix[:dim, :dim] += lam
    return matrix


def homogenize(cell, matrices, move=None, *, singular=False):
    """The tensor for a matrix by phase, after ``move`` has mapped the nodes, given as rows.

    With ``singular``, a dense pseudo-inverse takes care of islands and hinges.
    """
    mesh, dim = cell.mesh, cell.dim
    points, cells = mesh.geometry.x[:, :dim], compat.cell_nodes(mesh)
    wrapped = np.rint(points @ np.linalg.inv(cell.lattice) * 720720).astype(int) % 720720
    nodes = np.unique(wrapped, axis=0, return_inverse=True)[1].ravel()[cells]
    points = points if move is None else move(points.copy())

    shape, degree = mesh.basix_cell(), compat.geometry_degree(mesh)
    element = basix.create_element(
        basix.ElementFamily.P, shape, degree, basix.LagrangeVariant.equispaced
    )
    sites, weights = basix.make_quadrature(shape, 2 * degree)
    slopes = element.tabulate(1, sites)[1:, ..., 0]
    jacobians = np.einsum("cni,jqn->cqij", points[cells], slopes)
    gradients = np.einsum("jqn,cqji->cqni", slopes, np.linalg.inv(jacobians))
    weights = weights * np.abs(np.linalg.det(jacobians)) / abs(np.linalg.det(cell.lattice))

    laws = np.array([matrices[phase] for phase in cell.tags.values], float)
    size = laws.shape[1]
    strain = np.eye(dim)[:, None]
    if size > dim:
        strain = np.zeros((size, dim, dim))
        for row, (i, j) in zip(strain, VOIGT[dim], strict=True):
            row[i, j] = row[j, i] = 1
    components = strain.shape[1]
    dofs = (components * nodes[..., None] + np.arange(components)).reshape(len(cells), -1)
    b = np.einsum("sai,cqni->cqsna", strain, gradients).reshape(*weights.shape, size, -1)
    weighted = weights[..., None, None] * laws[:, None]
    local = (b.swapaxes(2, 3) @ weighted @ b).sum(axis=1)
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
    stiffness = scipy.sparse.csc_array((local.ravel(), (rows.ravel(), columns.ravel())))
    loads, duals = np.zeros((2, stiffness.shape[0], size))
    np.add.at(loads, dofs, (b.swapaxes(2, 3) @ weighted).sum(axis=1))
    np.add.at(duals, dofs, (weighted @ b).sum(axis=1).swapaxes(1, 2))
    if singular:
        fields = scipy.linalg.pinvh(stiffness.toarray(), atol=1e-11 * np.abs(local).max()) @ loads
    else:
        fields, free = np.zeros_like(loads), slice(components, None)
        fields[free] = scipy.sparse.linalg.splu(stiffness[free, free]).solve(loads[free])
    return weighted.sum(axis=(0, 1)) - duals.T @ fields
