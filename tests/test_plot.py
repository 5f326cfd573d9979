"""What the pictures show."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cell.meshes import box, make_cell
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


def pixels(ax):
    """What a slice shows, indexed along its horizontal and its vertical axis."""
    return ax.images[0].get_array().swapaxes(0, 1)


@pytest.mark.parametrize("shape", [(300, 200), (130, 70, 70)])
def test_a_large_image_is_drawn_without_its_mesh(shape, monkeypatch):
    monkeypatch.delattr("rb_dolfinx.cell.voxel_domain.mesh_voxels")
    ax = rb.plot.cell(rb.Cell.from_voxels(np.indices(shape)[1] < shape[1] // 5))
    assert legend(ax) == ["0: 80.0%", "1: 20.0%"]


@pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
def test_slices_show_the_voxels_of_a_cell_and_of_its_fields():
    labels = np.random.default_rng(0).integers(3, size=(4, 5, 6))
    cell = rb.Cell.from_voxels(labels, void=0, size=(1, 2, 3))
    fields = rb.localize(rb.Conduction(cell, {1: 1.0, 2: 5.0}), None, [1, 0, 0])
    for source in (cell, fields):
        axes = rb.plot.slices(source, field="phases", at=(0, 0.5, 1))
        colours = [(0, 0, 0, 0), *(p.get_facecolor() for p in axes[1].get_legend().get_patches())]
        for ax, layer in zip(axes, [labels[0], labels[:, 2], labels[:, :, 5]], strict=True):
            assert np.array_equal(pixels(ax), np.array(colours)[layer])
        assert [ax.get_title() for ax in axes] == ["y0 = 0.125", "y1 = 1", "y2 = 2.75"]
        np.testing.assert_allclose(axes[0].images[0].get_extent(), [0, 2, 0, 3], rtol=1e-12)
    assert np.array_equal(pixels(rb.plot.slices(fields)[0]).mask, labels[2] == 0)


@pytest.mark.parametrize("image", [True, False])
def test_slices_show_the_shear_of_a_laminate(image):
    mesh = make_cell(*box((8, 8), simplices=True), lambda y: y[0] > 0.5)
    cell = rb.Cell.from_voxels([[0], [1]]) if image else mesh
    problem = rb.Elasticity(cell, {0: np.diag([9, 9, 1]), 1: np.diag([9, 9, 3])})
    fields = rb.localize(problem, None, [0, 0, 1])
    for options, ends in [
        ({"field": "strain", "component": 2}, [1.5, 0.5]),
        ({"field": "strain"}, np.divide([1.5, 0.5], np.sqrt(2))),
        ({}, [1.5 * np.sqrt(2)] * 2),
    ]:
        shown = pixels(rb.plot.slices(fields, **options)[0])
        np.testing.assert_allclose(shown.filled(np.nan)[[0, -1], 0], ends, rtol=1e-9)
    with pytest.raises(rb.InputError, match="component must be from 0 to 2"):
        rb.plot.slices(fields, component=3)


def test_a_slice_through_a_mesh_shows_its_hole():
    cell = make_cell(*box((4, 4), True), lambda y: -1 * (np.abs(y.T - [0.375, 0.625]) < 0.1).all(1))
    opaque = np.ones((200, 200))
    opaque[50:100, 100:150] = 0
    assert np.array_equal(pixels(rb.plot.slices(cell)[0])[..., 3], opaque)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"source": np.eye(2)}, "Slice a Cell"),
        ({"field": "stress"}, "field must be"),
        ({"component": 0}, "no component"),
        ({"at": 12}, "fractions from 0 to 1"),
        ({"ax": [None] * 3}, "must hold 1"),
    ],
)
def test_bad_slices_are_refused(options, message):
    with pytest.raises(rb.InputError, match=message):
        rb.plot.slices(**{"source": rb.Cell.from_voxels([[0, 1]]), **options})
