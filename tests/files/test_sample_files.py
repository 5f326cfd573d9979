"""Abaqus, Gmsh and Medit files that are easy to misread, from the file to the tensor."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import rb_dolfinx as rb

INPUTS = Path(__file__).parents[1] / "data" / "inputs"


def load(name, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.Notice)
        return rb.Cell.from_file(INPUTS / name, **options)


@pytest.mark.parametrize(
    ("name", "fractions", "printed"),
    [
        ("assembly_sets.inp", [0.25, 0.75], "Set-2"),
        ("abbreviated_generate.inp", [0.5, 0.5], ""),
        ("continued_keyword.inp", [0.25, 0.75], "Set-1"),
        ("convection_elements.inp", [1], "16 quadrilateral"),
        ("cross_ply.inp", [0.5, 0.5], "Ply.Ori-2"),
        ("thickness.inp", [0.5, 0.5], "thickness, which is not used"),
        ("trusses.inp", [0.5, 0.5], "T2D2 in set 'F'"),
        ("parametric_22.msh", [0.71727, 0.28273], "fibre"),
        ("second_order_quads.mesh", [0.28273, 0.71727], ""),  # the disc is reference 2 of 3
    ],
)
def test_volume_fractions(name, fractions, printed):
    cell = load(name)
    assert list(cell.volume_fractions.values()) == pytest.approx(fractions, abs=1e-5)
    assert printed in repr(cell)


@pytest.mark.parametrize(
    ("name", "phases", "conductivities", "diagonal"),
    [
        ("edge_set.inp", ["A", "B"], {"A": 1.0, "B": 3.0}, [1.5, 2]),
        ("wedges.inp", None, {1: 1.0, 2: 3.0}, [1.5, 2, 2]),
        ("tied_halves.inp", None, {"solid": 1.0}, [1, 1]),
    ],
)
def test_tensors(name, phases, conductivities, diagonal):
    tensor = rb.Conduction(load(name, phases=phases), conductivities).solve().tensor
    np.testing.assert_allclose(tensor, np.diag(diagonal), rtol=1e-9, atol=1e-9)


def test_overlapping_sets_ask_for_a_choice():
    with pytest.raises(rb.FileError, match="phases="):
        load("edge_set.inp")
    with pytest.raises(rb.InputError, match="'A', 'B', 'bottom'"):
        load("edge_set.inp", phases=["A", "C"])
