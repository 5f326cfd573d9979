"""Stokes flow through images, against closed forms, tables and an independent direct solve."""

import itertools
import logging
import re
from pathlib import Path

from mpi4py import MPI

import launcher
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg

import rb_dolfinx as rb
from rb_dolfinx.cell.voxel_domain import domain_of_labels
from rb_dolfinx.fullorder.voxel_stokes import solve_permeability
from rb_dolfinx.runtime import memory


def flow(pores, size=None, boundary="periodic", tol=1e-12):
    domain = domain_of_labels(MPI.COMM_SELF, pores, size, None, boundary)
    return solve_permeability(domain, [1], tol)


def blobs(shape, porosity, width, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise = scipy.ndimage.gaussian_filter(noise, width, mode="wrap")
    return noise < np.quantile(noise, porosity)


def reflected(pores):
    return np.pad(pores, [(0, count) for count in pores.shape], "symmetric")


def ball(dim, n, fraction):
    """The fluid around the voxels that are nearest to the centre, and fill about this fraction."""
    squares = sum((index - (n - 1) / 2) ** 2 for index in np.indices([n] * dim))
    radii, counts = np.unique(squares, return_counts=True)
    return squares > radii[np.abs(counts.cumsum() / n**dim - fraction).argmin()]


def direct(pores, sides):
    """The periodic tensor and the voxels' velocities, face by face and with every pore kept."""
    dim, spacing = pores.ndim, np.divide(sides, pores.shape)

    def moved(voxel, axis, step):
        return tuple((voxel + step * np.eye(dim, dtype=int)[axis]) % pores.shape)

    def fluid_sides(voxel, normal):
        return int(pores[voxel]) + int(pores[moved(voxel, normal, -1)])

    voxels = [*map(tuple, np.argwhere(pores))]
    faces = [face for face in itertools.product(voxels, range(dim)) if fluid_sides(*face) == 2]
    row = {unknown: index for index, unknown in enumerate(faces + voxels)}
    loads, entries = np.zeros((len(row), dim)), []
    for index, (voxel, normal) in enumerate(faces):
        loads[index, normal] = 1
        for axis, step in itertools.product(range(dim), (-1, 1)):
            other, weight = (moved(voxel, axis, step), normal), spacing[axis] ** -2.0
            if other in row:
                entries.append((index, row[other], -weight))
            elif axis != normal:
                weight *= 2 - fluid_sides(*other) / 2
            entries.append((index, index, weight))
        for sign, side in ((1, voxel), (-1, moved(voxel, normal, -1))):
            slope = sign / spacing[normal]
            entries += [(index, row[side], slope), (row[side], index, slope)]
    i, j, values = np.transpose(entries)
    matrix = scipy.sparse.csc_array((values, (i.astype(int), j.astype(int))), (len(row),) * 2)
    # A slight compressibility fixes each pore's pressure, and refinement takes it out again.
    slack = scipy.sparse.diags_array(1e-8 * (np.arange(len(row)) >= len(faces)))
    factors, solution = scipy.sparse.linalg.splu((matrix - slack).tocsc()), 0 * loads
    for _ in range(4):
        solution += factors.solve(loads - matrix @ solution)
    velocity = np.zeros((dim, *pores.shape, dim))
    for (voxel, normal), values in zip(faces, solution, strict=False):
        for side in (voxel, moved(voxel, normal, -1)):
            velocity[:, *side, normal] += values / 2
    return loads.T @ solution / pores.size, velocity


def assert_near(found, expected, share):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
@pytest.mark.parametrize(("shape", "width"), [((1, 9), 1), ((5, 12), 8), ((2, 40, 30), 32)])
def test_a_slit_has_its_closed_form_with_a_second_order_error(shape, width, boundary):
    pores = np.zeros(shape, bool)
    pores[:, 2 : 2 + width] = True
    found, gap = flow(pores, np.array([3.0, 1.0, 0.7])[: len(shape)], boundary), width / shape[1]
    along = gap**3 / 12 * (1 + 2 / width**2)
    np.testing.assert_allclose(
        found.tensor, np.diag([along, 0, along][: len(shape)]), rtol=1e-11, atol=1e-13 * along
    )
    assert not found.tensor[1].any() and not found.velocity()[1].any()
    assert len(found.notices) == 1 and "does not percolate along y1," in found.notices[0]


def test_a_square_duct_converges_to_its_series_at_second_order():
    odd = np.arange(1, 200, 2)
    exact = (1 - 192 / np.pi**5 * np.sum(np.tanh(odd * np.pi / 2) / odd**5.0)) / 12 / 2**4
    ducts = (np.pad(np.ones((n, n, 2), bool), [(0, n), (0, n), (0, 0)]) for n in (16, 32))
    coarse, fine = (flow(duct, [1, 1, 1]).tensor[2, 2] / exact - 1 for duct in ducts)
    np.testing.assert_allclose(coarse / fine, 4, rtol=0.01)
    assert 0 < fine < 4e-3


@pytest.mark.parametrize(
    ("shape", "porosity", "width", "sides"),
    [
        ((48, 40), 0.7, 1, (1.2, 1)),
        ((31, 45), 0.66, 0, (1, 4)),
        ((13, 12, 11), 0.5, 1, (1, 0.6, 2)),
        ((14, 15, 13), 0.36, 0, (1, 1, 1)),
        ((2, 1, 30), 0.9, 0, (1, 1, 9)),
    ],
)
def test_random_images_match_a_direct_solve(shape, porosity, width, sides):
    pores = blobs(shape, porosity, width)
    found, (tensor, velocity) = flow(pores, sides), direct(pores, sides)
    assert tensor.trace() > 1e-7
    assert_near(found.tensor, tensor, 1e-11)
    assert_near(found.velocity(), velocity, 1e-5)
    assert (found.tensor == found.tensor.T).all()


@pytest.mark.parametrize(
    ("shape", "porosity"), [((37, 50), 0.75), ((12, 9, 14), 0.45), ((1, 6, 2), 0.8)]
)
def test_a_mirrored_image_is_its_reflection(shape, porosity):
    pores, sides = blobs(shape, porosity, 0.8), np.array([1, 1.5, 0.8])[: len(shape)]
    mirrored, whole = flow(pores, sides, "mirror"), flow(reflected(pores), 2 * sides)
    assert whole.tensor.any() and mirrored.notices == whole.notices
    assert_near(mirrored.tensor, whole.tensor, 1e-11)
    assert_near(mirrored.velocity(), whole.velocity()[:, *map(slice, shape)], 1e-5)


@pytest.mark.parametrize(
    ("dim", "fraction", "published", "n", "within"),
    [
        # Sangani and Acrivos (1982), and Zick and Homsy (1982), as quoted in Basilisk's tests.
        (2, 0.1, 1 / 24.83, 256, 0.01),
        (2, 0.3, 1 / 102.90, 256, 0.01),
        (2, 0.5, 1 / 532.55, 256, 0.01),
        (3, 0.125, 1 / (6 * np.pi * (0.125 * 3 / (4 * np.pi)) ** (1 / 3) * 4.292), 96, 0.02),
        (3, 0.343, 1 / (6 * np.pi * (0.343 * 3 / (4 * np.pi)) ** (1 / 3) * 15.4), 96, 0.02),
    ],
)
def test_discs_and_spheres_approach_the_tables(dim, fraction, published, n, within):
    corners = (ball(dim, m, fraction)[*[slice(m // 2)] * dim] for m in (n // 4, n))
    coarse, fine = (flow(c, 0.5, "mirror", None).tensor.diagonal() / published - 1 for c in corners)
    assert (np.abs(fine) < np.minimum(within, np.abs(coarse) / 1.5)).all()


@pytest.mark.parametrize("length", [1e-6, 1e-30, 1e25])
def test_units_do_not_matter(length):
    pores, sides = blobs((12, 14, 10), 0.5, 1), np.array([12, 7, 10])
    plain, scaled = flow(pores, sides), flow(pores, sides * length)
    assert_near(scaled.tensor / length**2, plain.tensor, 1e-11)
    assert_near(scaled.velocity() / length**2, plain.velocity(), 1e-5)


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_closed_pores_and_dead_ends_carry_nothing(boundary):
    channel = np.zeros((16, 24), bool)
    channel[:, 2:6] = True
    closed, branched = channel.copy(), channel.copy()
    closed[3:9, 10:15] = closed[9, 15] = closed[:2, 20:] = True
    branched[7, 6:18] = branched[4:11, 18:21] = True
    plain, found = flow(channel, None, boundary), flow(closed, None, boundary)
    np.testing.assert_allclose(found.tensor, plain.tensor, rtol=1e-11)
    assert not found.velocity()[:, ~channel].any()
    velocity = flow(branched, None, boundary).velocity()
    assert np.abs(velocity[:, :, 7:]).max() < 1e-5 * velocity.max()


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_corners_let_nothing_through(boundary):
    found = flow(np.indices((6, 6, 4)).sum(axis=0) % 2, None, boundary)
    assert found.tensor.shape == (3, 3) and not found.tensor.any()
    assert found.velocity().shape == (3, 6, 6, 4, 3) and not found.velocity().any()
    assert "along y0, y1, y2," in found.notices[0]


def test_an_oblique_channel_carries_nothing_across():
    pores = np.subtract(*np.indices((40, 40))) % 40 < 15
    found = flow(pores, [2, 1], tol=1e-3)
    assert np.abs(found.tensor @ [1, -2]).max() < 1e-14 * found.tensor.max()
    assert_near(found.tensor, direct(pores, [2, 1])[0], 1e-3)
    assert "-0.447, 0.894" in found.notices[0]


def test_a_winding_channel_carries_its_width_cubed_over_its_length():
    pores = np.zeros((160, 1200), bool)
    pores[:, :4] = pores[:, -4:] = pores[40:44] = pores[120:124] = True
    pores[44:120, :4] = pores[:40, -4:] = pores[124:, -4:] = False
    length = 160 + 2 * 1196  # along its middle, which the four bends shorten a little
    expected = 4**3 / 12 * (1 + 2 / 4**2) * 160 / (1201 * length)
    found = flow(np.pad(pores, [(0, 0), (0, 1)]), [160, 1201], tol=None).tensor
    np.testing.assert_allclose(found, np.diag([expected, 0]), rtol=5e-3)


def test_void_and_other_phases_are_wall():
    labels = np.random.default_rng(0).choice([3, 5, 8, 9], (8, 9, 7), p=[0.1, 0.4, 0.2, 0.3])
    domain = domain_of_labels(MPI.COMM_SELF, labels, None, 3, "periodic")
    expected = flow(np.isin(labels, [5, 9])).tensor
    assert_near(solve_permeability(domain, [9, 5], 1e-12).tensor, expected, 1e-11)
    assert_near(solve_permeability(domain, [5, 8, 9], 1e-12).tensor, flow(labels > 3).tensor, 1e-11)


def test_a_cell_without_a_wall_is_refused():
    with pytest.raises(rb.InputError, match="infinite"):
        flow(np.ones((4, 4), int))


def test_a_job_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 3e8)
    with pytest.raises(rb.SolverError, match="A Stokes solve needs"):
        flow(np.indices((100, 100, 100))[0] > 0)


# The last image is noise, just above the threshold of percolation.
@pytest.mark.parametrize(
    ("porosity", "width", "most"), [(0.6, 2, 35), (0.2, 1.5, 45), (0.36, 0, 110)]
)
def test_the_tolerance_is_met_in_few_iterations(porosity, width, most, caplog):
    pores = blobs((32, 32, 32), porosity, width)
    exact = flow(pores, tol=1e-14).tensor
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    assert scale.all()
    for tol in (1e-2, 1e-4, 1e-9, None):
        with caplog.at_level(logging.INFO, "rb_dolfinx"):
            error = flow(pores, tol=tol).tensor - exact
        assert (np.abs(error) <= (tol or 1e-6) * scale).all()
    assert int(re.search(r"took (\d+) iterations", caplog.messages[-1])[1]) < most


def test_two_ranks_agree_with_one():
    assert "agreed" in launcher.run(2, Path(__file__).with_name("voxel_stokes_script.py"))
