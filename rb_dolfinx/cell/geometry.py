"""Lagrange cells as arrays: the maps between reference and physical coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import basix
import dolfinx
import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.runtime import compat

CELL_TYPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


@cache
def lagrange(cell_type: str, degree: int) -> basix.finite_element.FiniteElement:
    """The scalar Lagrange element."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], degree, variant)


def tabulate(cell_type: str, degree: int, reference: Array) -> tuple[Array, Array]:
    """Basis values, of shape (points, nodes), and gradients, of shape (points, nodes, dim)."""
    table = compat.tabulate(lagrange(cell_type, degree), 1, reference)
    return table[0], table[1:].transpose(1, 2, 0)


def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and determinants of many 2×2 or 3×3 matrices; a singular one gives inf or NaN."""
    columns = np.moveaxis(matrices, -1, 0)
    if len(columns) == 2:
        rows = [columns[1][..., ::-1] * [1, -1], columns[0][..., ::-1] * [-1, 1]]
    else:
        rows = [np.cross(columns[i - 2], columns[i - 1]) for i in range(3)]
    determinant = np.einsum("...i,...i->...", rows[0], columns[0])
    with np.errstate(all="ignore"):
        return np.stack(rows, axis=-2) / determinant[..., None, None], determinant


@dataclass(frozen=True, eq=False)
class Geometry:
    """Cells of one type, given by their nodes."""

    cell_type: str
    degree: int
    points: Array
    cells: np.ndarray

    @classmethod
    def of(cls, mesh: dolfinx.mesh.Mesh) -> Geometry:
        """The cells of a mesh that this rank owns."""
        topology, geometry = mesh.topology, mesh.geometry
        degree, cell_type = compat.geometry_degree(mesh), topology.cell_name()
        if cell_type not in CELL_TYPES or geometry.dim != topology.dim or degree > 2:
            raise InputError(
                f"The mesh has {cell_type} cells of degree {degree} in {geometry.dim}D. Use "
                "triangles or quadrilaterals in 2D, tetrahedra or hexahedra in 3D, up to degree 2."
            )
        if geometry.x.dtype != np.float64:
            raise InputError("The mesh must have float64 coordinates.")
        owned = topology.index_map(topology.dim).size_local
        return cls(
            cell_type, degree, geometry.x[:, : geometry.dim], compat.cell_nodes(mesh)[:owned]
        )

    @property
    def dim(self) -> int:
        """The dimension of space."""
        return self.points.shape[1]

    @property
    def is_simplex(self) -> bool:
        """Whether the cells are triangles or tetrahedra."""
        return self.cell_type in ("triangle", "tetrahedron")

    @cached_property
    def vertices(self) -> Array:
        """The vertices of the reference cell."""
        return basix.geometry(basix.CellType[self.cell_type])

    @cached_property
    def centres(self) -> Array:
        """The mean of each cell's vertices."""
        return self.points[self.cells[:, : len(self.vertices)]].mean(axis=1)

    def quadrature_degree(self, degree: int) -> int:
        """A rule that is exact for the energy of degree ``degree`` on straight cells."""
        return 2 * degree if not self.is_simplex else max(1, 2 * (degree + self.degree - 2))

    def positive_degree(self, degree: int) -> int:
        """The first rule from this degree on whose weights are positive, as the bounds need."""
        return degree if self.rule(degree)[1].min() > 0 else self.positive_degree(degree + 1)

    def rule(self, degree: int) -> tuple[Array, Array]:
        """The reference points and weights of a quadrature rule."""
        return basix.make_quadrature(basix.CellType[self.cell_type], degree)

    def values(self, nodal: Array, reference: Array) -> Array:
        """A field on the nodes at the same reference points of every cell."""
        return tabulate(self.cell_type, self.degree, reference)[0] @ nodal[self.cells]

    def slopes(self, nodal: Array, reference: Array) -> Array:
        """Its reference gradient, of shape ``(cells, points, components, dim)``."""
        table = tabulate(self.cell_type, self.degree, reference)[1]
        local = nodal[self.cells]
        local -= local[:, :1]  # keeps the digits of a mesh far from the origin
        return np.tensordot(local, table, axes=(1, 1)).transpose(0, 2, 1, 3)

    def gradients(self, nodal: Array, reference: Array) -> Array:
        """Its gradient in space."""
        return self.slopes(nodal, reference) @ invert(self.slopes(self.points, reference))[0]

    def weights(self, reference: Array, weights: Array) -> Array:
        """The volume of each quadrature point, of shape ``(cells, points)``."""
        jacobians = (part.slopes(self.points, reference) for part in self.parts())
        return np.concatenate([np.abs(invert(part)[1]) * weights for part in jacobians])

    def facet_vertices(self, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """The nodes at the vertices of one facet of each of some cells."""
        return self.cells[cells[:, None], self.facets[facets]]

    def normal_moments(self, cells: np.ndarray, facets: np.ndarray, degree: int) -> Array:
        """∫ φ n over one facet of each of some cells, for each basis function φ of a degree.

        The normal n points outward. The shape is ``(cells, nodes, dim)``.
        """
        kind, element = basix.CellType[self.cell_type], lagrange(self.cell_type, degree)
        facet_type = basix.cell.subentity_types(kind)[self.dim - 1][0]
        points, weights = basix.make_quadrature(facet_type, degree + 2 * self.degree)
        moments = np.zeros((len(cells), element.dim, self.dim))
        for facet, normal in enumerate(basix.cell.facet_outward_normals(kind)):
            vertices = self.vertices[self.facets[facet]]
            edges = vertices[1 : self.dim] - vertices[0]
            reference = vertices[0] + points @ edges
            own = np.flatnonzero(facets == facet)
            part = self.subset(self.cells[cells[own]])
            inverses, determinants = invert(part.slopes(self.points, reference))
            areas = np.abs(determinants) * weights * np.sqrt(np.linalg.det(edges @ edges.T))
            nodes = element.entity_closure_dofs[self.dim - 1][facet]
            values = tabulate(self.cell_type, degree, reference)[0][:, nodes]
            moments[own[:, None], nodes] = values.T @ (areas[..., None] * (normal @ inverses))
        return moments

    @cached_property
    def facets(self) -> np.ndarray:
        """The vertices of each facet of the reference cell."""
        return np.array(basix.topology(basix.CellType[self.cell_type])[self.dim - 1])

    @property
    def facet_centres(self) -> Array:
        """The middle of each facet of the reference cell."""
        return self.vertices[self.facets].mean(axis=1)

    def parts(self) -> list[Geometry]:
        """The cells in groups whose Jacobians take little memory."""
        return [*map(self.subset, np.array_split(self.cells, 1 + len(self.cells) // 20_000))]

    def subset(self, cells: np.ndarray) -> Geometry:
        """The geometry of other cells on the same points."""
        return Geometry(self.cell_type, self.degree, self.points, cells)

    def pull_back(self, cells: np.ndarray, points: Array) -> tuple[Array, Array]:
        """Reference coordinates of each point in its cell, and how far they are outside it."""
        nodes = self.points[self.cells[cells]]
        nodes, points = nodes - nodes[:, :1], points - nodes[:, 0]
        reference = np.tile(self.vertices.mean(axis=0), (len(points), 1))
        moving = np.arange(len(points))
        for _ in range(20):
            values, slopes = tabulate(self.cell_type, self.degree, reference[moving])
            local = nodes[moving]
            miss = points[moving] - np.einsum("pn,pni->pi", values, local)
            inverse = invert(local.transpose(0, 2, 1) @ slopes)[0]
            step = np.nan_to_num(np.einsum("pij,pj->pi", inverse, miss), nan=1.0)
            reference[moving] = np.clip(reference[moving] + step, -2, 3)
            affine = self.is_simplex and self.degree == 1
            moving = moving[:0] if affine else moving[np.abs(step).max(axis=1) > 1e-9]
            if not len(moving):
                break
        reach = reference.sum(axis=1) if self.is_simplex else reference.max(axis=1)
        outside = np.maximum(np.maximum(reach - 1, -reference.min(axis=1)), 0)
        outside[moving] = 1e3
        return reference, outside
