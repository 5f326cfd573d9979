"""Distributed correctors as DOLFINx functions, and as the plain arrays of a model."""

from __future__ import annotations

import dolfinx
import numpy as np

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.cell.builder import original_cells
from rb_dolfinx.cell.constraint import ConstrainedSpace
from rb_dolfinx.cell.geometry import lagrange, tabulate
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.online.fields import CellFields
from rb_dolfinx.runtime.parallel import total
from rb_dolfinx.runtime.sharing import joined_per_machine


def physical_correctors(
    coefficient: Coefficient, load_class: LoadClass, mu: Values, unknowns: Array
) -> list[dolfinx.fem.Function]:
    """The correctors of the deformed cell: ŵ minus the load's gradient times Φ - y."""
    domain, kinematics = coefficient.domain.meshed, coefficient.kinematics
    geometry, motions = domain.geometry, coefficient.motions
    space = domain.space(coefficient.degree, kinematics.components, load_class.odd)
    moved = np.zeros_like(geometry.points)
    for amplitude, motion in zip(Program(m.amplitude for m in motions)(mu), motions, strict=True):
        moved += amplitude * motion.displacement
    shift = geometry.values(moved, lagrange(geometry.cell_type, coefficient.degree).points)
    gradients, functions = kinematics.along(geometry.dim, kinematics.gradients), []
    for load, row in zip(load_class.loads, unknowns, strict=True):
        function = space.expand(row)
        function.name = f"w{load}"
        nodal = function.x.array.reshape(-1, kinematics.components)
        nodal[space.dofs] -= shift @ gradients[load].reshape(-1, geometry.dim).T
        function.x.scatter_forward()
        nodal -= _offset(coefficient, space, nodal)
        functions.append(function)
    return functions


def joined_fields(coefficient: Coefficient, load_class: LoadClass, unknowns: Array) -> CellFields:
    """The fields of a basis, whole on every rank. Collective."""
    domain = coefficient.domain.meshed
    geometry, law, components = (
        domain.geometry,
        coefficient.law,
        coefficient.kinematics.components,
    )
    space = domain.space(coefficient.degree, components, load_class.odd)
    point_map, node_map = domain.mesh.geometry.index_map(), space.functions.dofmap.index_map
    basis = np.empty((node_map.size_local, len(unknowns), components))
    for index, row in enumerate(unknowns):
        nodal = space.expand(row).x.array.reshape(-1, components)
        basis[:, index] = nodal[: len(basis)] - _offset(coefficient, space, nodal)
    moves = [motion.displacement for motion in coefficient.motions]
    displacements = np.reshape(moves, (len(moves), *geometry.points.shape))
    by_phase = np.searchsorted(list(domain.fractions), domain.phases)[:, None]
    rows = by_phase if law.rows is None else law.rows
    local = {
        "order": original_cells(domain.mesh),
        "cells": _global(point_map, geometry.cells),
        "dofs": _global(node_map, space.dofs),
        "phases": domain.phases,
        "rows": rows + (domain.comm.exscan(len(law.matrices)) or 0),
        "matrices": law.matrices,
        "points": geometry.points[: point_map.size_local],
        "displacements": displacements.swapaxes(0, 1)[: point_map.size_local],
        "basis": basis,
    }
    if law.across is not None:
        local["across"] = law.across
    whole = {name: joined_per_machine(domain.comm, part) for name, part in local.items()}
    order = np.argsort(whole["order"])
    return CellFields(
        cell_type=geometry.cell_type,
        geometry_degree=geometry.degree,
        degree=coefficient.degree,
        quadrature_degree=coefficient.quadrature.degree,
        lattice=domain.lattice.vectors,
        points=whole["points"],
        cells=whole["cells"][order],
        phases=whole["phases"][order],
        dofs=whole["dofs"][order],
        basis=whole["basis"].swapaxes(0, 1),
        amplitudes=[motion.amplitude for motion in coefficient.motions],
        displacements=whole["displacements"].swapaxes(0, 1),
        law_weights=law.weights,
        law_matrices=whole["matrices"],
        law_rows=whole["rows"][order],
        boundary=domain.boundary,
        law_across=whole.get("across"),
        volume=domain.lattice.volume if domain.outlined else None,
    )


def _global(index_map: dolfinx.common.IndexMap, local: np.ndarray) -> np.ndarray:
    return index_map.local_to_global(local.ravel().astype(np.int32)).reshape(local.shape)


def _offset(coefficient: Coefficient, space: ConstrainedSpace, nodal: Array) -> Array:
    """A field's mean over the solid of the reference cell, which is zero for odd components."""
    domain, quadrature = coefficient.domain.meshed, coefficient.quadrature
    shapes = tabulate(domain.geometry.cell_type, coefficient.degree, quadrature.reference)[0]
    integral = np.tensordot(quadrature.weights @ shapes, nodal[space.dofs[quadrature.cells]], 2)
    mean = total(domain.comm, integral) / total(domain.comm, quadrature.weights.sum())
    return mean * space.shiftable
