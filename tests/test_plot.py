"""What the pictures show."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import centred_box

import rb_dolfinx as rb


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
def test_a_2d_cell_shows_each_phase_in_its_place_and_the_void():
    ax = rb.plot.cell(rb.Cell.from_voxels([[1, 2, 0, 0], [1, 1, 0, 0]], void=0))
    assert legend(ax) == ["1: 37.5%", "2: 12.5%"]
    (polygons,) = ax.collections
    colour = ax.get_legend().get_patches()[1].get_facecolor()
    (index,) = np.flatnonzero((polygons.get_facecolors() == colour).all(axis=1))
    np.testing.assert_allclose(
        polygons.get_paths()[index].vertices[:4].mean(0), [0.125, 0.375], rtol=1e-12
    )
    assert ax.get_ylim()[1] >= 1


def test_a_3d_cell_is_cut_open():
    ax = rb.plot.cell(rb.Cell.from_voxels(centred_box(4, 3)))
    ax.figure.canvas.draw()
    assert legend(ax) == ["0: 87.5%", "1: 12.5%"]
    colours = ax.collections[0].get_facecolor()
    assert len(colours) == 6 * 16 and (colours[:, 0] > colours[:, 2]).sum() == 3


def test_the_polar_curve_is_youngs_modulus():
    cell = rb.Cell.from_voxels(np.zeros((2, 2), int))
    result = rb.Elasticity(cell, {0: np.diag([4, 1, 0.5])}).solve()
    angle, modulus = rb.plot.stiffness(result).lines[0].get_data()
    c2, s2 = np.cos(angle) ** 2, np.sin(angle) ** 2
    np.testing.assert_allclose(modulus, 1 / (c2**2 / 4 + s2**2 + 2 * c2 * s2), rtol=1e-12)


def test_the_surface_spans_the_extremes():
    cell = rb.Cell.from_voxels(np.zeros((2, 2, 2), int))
    ax = rb.plot.stiffness(rb.Elasticity(cell, {0: np.diag([4, 2, 1, 1, 1, 1])}).solve())
    assert ax.get_title() == "Young's modulus, 1 to 4"


def test_only_one_stiffness_can_be_drawn(paper_problem):
    result = paper_problem.solve({name: low for name, (low, _) in paper_problem.parameters.items()})
    with pytest.raises(rb.InputError, match="elasticity"):
        rb.plot.stiffness(result)
    with pytest.raises(rb.InputError, match="result of one point"):
        rb.plot.stiffness(result.tensor)


def test_many_phases_get_a_count_for_a_legend():
    ax = rb.plot.cell(rb.Cell.from_voxels(np.arange(36).reshape(6, 6)))
    assert ax.get_legend() is None and ax.get_title() == "36 phases"
