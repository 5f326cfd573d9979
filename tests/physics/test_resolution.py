"""The notice about a coefficient that varies between the quadrature points."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import rb_dolfinx as rb

UNRESOLVED = "does not resolve the material of phase 0"


def grid(n, dim=2):
    return rb.Cell.from_voxels(np.zeros((n,) * dim, int))


def triangles(n):
    return rb.Cell(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n))


@pytest.mark.parametrize(
    ("cell", "material"),
    [
        (lambda: grid(8), "1 + 1000 * exp(-((y0 - 0.5) / 0.004) ** 2)"),
        (lambda: grid(8), "1e-12 * (1 + 1e5 * step(3e-5 - abs(y1 - 0.3)))"),
        (lambda: grid(8), "1 - 0.9999 * step(1e-4 - abs(y0 - 0.3))"),
        (lambda: grid(8), [[1e6, 0], [0, "1 + 1000 * step(1e-3 - abs(y0 - 0.3))"]]),
        (lambda: grid(8), "2 + sin(2 * pi * 16 * y0 + 1)"),
        (lambda: triangles(8), "1 + 1e4 * step(1e-4 - abs(y1 - 0.3))"),
        (lambda: grid(4, 3), "1 + 1e4 * step(1e-4 - abs(y2 - 0.3))"),
        (lambda: grid(100), "1 + 1e4 * step(1e-4 - abs(y0 - 0.302))"),
    ],
)
def test_what_lies_between_the_points_is_noticed(cell, material):
    with pytest.warns(rb.Notice, match=UNRESOLVED):
        rb.Conduction(cell(), {0: material})


def test_a_layer_that_is_thin_at_one_end_of_the_range_is_noticed():
    layer = "1 + 100 * exp(-((y0 - 0.5) / w) ** 2)"
    with pytest.warns(rb.Notice, match=f"{UNRESOLVED} at w=0.002"):
        rb.Conduction(grid(32), {0: layer}, parameters={"w": (0.002, 10)})


def test_a_layer_of_expansion_is_noticed():
    solid = rb.Isotropic(E=1, nu=0.3, alpha="1e-5 * step(1e-3 - abs(y0 - 0.3))")
    with pytest.warns(rb.Notice, match=UNRESOLVED):
        rb.Elasticity(grid(4), {0: solid})


def test_a_layer_in_a_written_term_is_noticed():
    cell = grid(8)
    y = ufl.SpatialCoordinate(cell.mesh)
    terms = [(1, np.eye(2)), ("k", ufl.conditional(abs(y[0] - 0.3) < 2e-4, 1, 0))]
    with pytest.warns(rb.Notice, match=f"{UNRESOLVED} at k="):
        rb.Conduction.from_terms(cell, terms, parameters={"k": (0, 1000)})


@pytest.mark.parametrize("make", [grid, triangles])
def test_smooth_materials_and_jumps_along_the_mesh_pass(make):
    cell = make(12)
    y, ranges = ufl.SpatialCoordinate(cell.mesh), {"c": (0.4, 0.6)}
    bump = "1 + 4 * exp(-30 * ((y0 - c) ** 2 + (y1 - 0.5) ** 2))"
    with warnings.catch_warnings():
        warnings.simplefilter("error", rb.Notice)
        rb.Conduction(cell, {0: bump}, parameters=ranges)
        rb.Conduction(cell, {0: "1 + 1e9 * step(y0 - 1 / 3)"})
        shape = rb.Breakpoints({0: {0.5: "c"}})
        rb.Conduction(cell, {0: "1 + 1e9 * step(y0 - c)"}, parameters=ranges, shape=shape)
        rb.Conduction.from_terms(cell, [(1, ufl.conditional(y[0] < 0.25, 1e9, 1))])


HAT = "max(0, 1 - abs(k - 0.37) / 1e-6)"
LAYER = "exp(-((y0 - 0.5) / 0.004) ** 2)"


@pytest.mark.parametrize(
    "material", [f"1 - 2 * {LAYER}", [[1, f"2 * {LAYER}"], [f"2 * {LAYER}", 1]]]
)
def test_a_layer_that_is_not_positive_is_refused(material):
    with pytest.raises(rb.InputError, match="phase 0 is not positive"):
        rb.Conduction(grid(8), {0: material})


@pytest.mark.parametrize("matrix", [[[-2, 0], [0, 0]], [[0, 2], [2, 0]]])
def test_a_written_layer_that_is_not_positive_is_refused(matrix):
    cell = grid(8)
    layer = ufl.exp(-(((ufl.SpatialCoordinate(cell.mesh)[0] - 0.5) / 0.004) ** 2))
    with pytest.raises(rb.InputError, match=r"not positive.*between the quadrature points"):
        rb.Conduction.from_terms(cell, [(1, 1), (1, layer * ufl.as_matrix(matrix))])


def test_a_layer_that_acts_in_a_narrow_range_is_noticed():
    cell, ranges = grid(8), {"k": (0, 1)}
    message = f"{UNRESOLVED}.*a term that depends on k"
    for size in (1000, -0.9999):
        with pytest.warns(rb.Notice, match=message):
            rb.Conduction(cell, {0: f"1 + {size} * {HAT} * {LAYER}"}, parameters=ranges)
    solid = rb.Isotropic(E=1, nu=0.3, alpha=f"{HAT} * {LAYER}")
    with pytest.warns(rb.Notice, match=message):
        rb.Elasticity(cell, {0: solid}, parameters=ranges)
    layer = ufl.exp(-(((ufl.SpatialCoordinate(cell.mesh)[0] - 0.5) / 0.004) ** 2))
    with pytest.warns(rb.Notice, match=message):
        rb.Conduction.from_terms(cell, [(1, 1), (HAT, 1000 * layer)], parameters=ranges)


def test_a_term_that_is_slight_over_the_whole_range_passes():
    with warnings.catch_warnings():
        warnings.simplefilter("error", rb.Notice)
        rb.Conduction(grid(8), {0: f"1 + 1e-3 * {HAT} * {LAYER}"}, parameters={"k": (0, 1)})
