"""Cells whose meshes are really moved, to compare shape maps with."""

import numpy as np

import rb_dolfinx as rb


def moved_cell(cell, move=None, matrix=None):
    """The cell after ``move`` has mapped its nodes, given as rows, and then ``matrix`` has.

    The given cell is of no use afterwards.
    """
    matrix = np.eye(cell.dim) if matrix is None else np.asarray(matrix)
    mesh, tags, lattice = cell.mesh, cell.tags, cell.lattice
    points = mesh.geometry.x[:, : cell.dim]
    points[:] = (move(points.copy()) if move else points) @ matrix.T
    return rb.Cell(mesh, tags, lattice=lattice @ matrix.T)


def plane_move(axis, old, new):
    """What `Breakpoints` does to the nodes of a unit cell."""

    def move(points):
        points[:, axis] = np.interp(points[:, axis], [0, old, 1], [0, new, 1])
        return points

    return move
