"""Minimal surfaces and trusses against their smooth geometry, voxels and beam theory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

import rb_dolfinx as rb
from rb_dolfinx import library
from rb_dolfinx.cell.geometry import Geometry, lagrange
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.problem import coefficient_of

SAMPLE = qmc.Sobol(3, seed=0).random(2**18)


def distance_to_struts(y, topology):
    """The cube's mirrors take every strut to one of a few lines, each a point and a direction."""
    folded = np.sort(np.abs(y - np.rint(y)), axis=1)
    axes = {
        "bcc": [([0, 0, 0], [1, 1, 1])],
        "octet": [([0, 0, 0], [0, 1, 1]), ([0, 0.5, 0.5], [1, -1, 0])],
    }
    crosses = [
        np.linalg.norm(np.cross(folded - start, along), axis=1) / np.linalg.norm(along)
        for start, along in axes[topology]
    ]
    return np.min(crosses, axis=0)


def level(y, topology=None, surface=None, kind=None):
    """A function that is below some value in the smooth solid, and above it in the void."""
    if topology:
        return distance_to_struts(y, topology)
    (sx, sy, sz), (cx, cy, cz) = np.sin(2 * np.pi * y.T), np.cos(2 * np.pi * y.T)
    g = {
        "gyroid": sx * cy + sy * cz + sz * cx,
        "primitive": cx + cy + cz - (kind == "skeletal") * (cx * cy + cy * cz + cz * cx) / 2,
        "diamond": sx * sy * sz + sx * cy * cz + cx * sy * cz + cx * cy * sz,
    }[surface]
    return np.abs(g) if kind == "sheet" else -g


def moved(coefficient, density):
    geometry, motions = coefficient.domain.geometry, coefficient.motions
    amplitudes = Program([motion.amplitude for motion in motions])({"density": density})
    points = geometry.points + np.tensordot(amplitudes, [m.displacement for m in motions], 1)
    return Geometry("hexahedron", 2, points, geometry.cells)


def make(physics="conduction", **options):
    return (library.truss if "topology" in options else library.tpms)(physics, **options)


@pytest.mark.parametrize(
    "options, density",
    [
        ({"surface": "gyroid", "kind": "sheet"}, (0.01, 0.5)),
        ({"surface": "primitive", "kind": "sheet"}, (0.01, 0.45)),
        ({"surface": "diamond", "kind": "sheet"}, (0.01, 0.5)),
        ({"surface": "gyroid", "kind": "skeletal"}, (0.05, 0.5)),
        ({"surface": "primitive", "kind": "skeletal"}, (0.05, 0.5)),
        ({"surface": "diamond", "kind": "skeletal"}, (0.1, 0.5)),
        ({"topology": "octet"}, (0.01, 0.5)),
        ({"topology": "bcc"}, (0.01, 0.5)),
    ],
    ids=lambda value: "-".join(value.values()) if isinstance(value, dict) else "",
)
def test_the_mesh_follows_the_smooth_solid_over_the_widest_range(options, density):
    coefficient = coefficient_of(make(**options, density=density, n=3))
    domain, element = coefficient.domain, lagrange("hexahedron", 2)
    assert not domain.notices
    faces = np.array(element.entity_closure_dofs[2])[domain.surface.free_facets]
    wall = domain.geometry.cells[domain.surface.free_cells[:, None], faces]
    sampled = level(SAMPLE, **options)
    for wanted in (density[0], 0.13, 0.37, density[1]):
        mesh = moved(coefficient, wanted)
        volume = mesh.weights(*mesh.rule(5)).sum()
        assert_allclose(volume / domain.lattice.volume, wanted, rtol=1e-3)
        assert np.linalg.det(mesh.slopes(mesh.points, element.points)).min() > 0
        # A facet that found no partner across the period would be a wall inside the solid.
        levels = level(mesh.points[wall.ravel()], **options)
        if wanted >= 0.1:  # the sample does not resolve thinner walls
            smooth = [np.mean(sampled < value) for value in (levels.min(), levels.max())]
            assert_allclose(smooth, wanted, rtol=5e-3)


def test_the_default_sheet_gyroid_matches_fine_voxels():
    """The values are extrapolated from 48³, 96³ and 192³ voxels, and good to about 1%."""
    tensor = library.tpms("elasticity").solve({"density": 0.3}).tensor
    assert_allclose(tensor.diagonal(), [0.1624] * 3 + [0.0512] * 3, rtol=0.02)


@pytest.mark.parametrize(
    "topology, expected", [("octet", [1 / 6, 1 / 12, 1 / 12]), ("bcc", [1 / 9] * 3)]
)
def test_slender_trusses_tend_to_pinned_bars(topology, expected):
    """Bars of direction d give density × mean(d ⊗ d ⊗ d ⊗ d). Joints add a share ∝ √density."""
    problem = library.truss("elasticity", topology=topology, density=(0.01, 0.04), n=2)
    thin, thick = (problem.solve({"density": d}).tensor / d for d in (0.01, 0.04))
    assert_allclose((2 * thin - thick)[[0, 0, 5], [0, 1, 5]], expected, rtol=0.03)


@pytest.mark.parametrize(
    "options, expected",
    [
        ({"surface": "diamond", "kind": "sheet"}, 0.2079),
        ({"surface": "gyroid", "kind": "skeletal"}, 0.1660),
        ({"surface": "primitive", "kind": "skeletal"}, 0.1626),
    ],
)
def test_conduction_matches_voxels(options, expected):
    """The values are extrapolated from 32³ and 64³ voxels of the whole cube."""
    tensor = make(**options, density=(0.3, 0.3), n=2).solve({"density": 0.3}).tensor
    assert_allclose(tensor, expected * np.eye(3), rtol=5e-3, atol=1e-10)


def test_a_thin_minimal_surface_conducts_two_thirds_of_its_density():
    """The coordinates are harmonic on a minimal surface, so it needs no corrector."""
    tensor = library.tpms(density=(0.01, 0.01), n=2).solve({"density": 0.01}).tensor
    assert_allclose(tensor, 0.01 * 2 / 3 * np.eye(3), rtol=5e-3, atol=1e-10)


def test_the_shape_map_equals_a_mesh_made_at_that_density():
    options = {"surface": "diamond", "kind": "skeletal", "n": 2}
    mapped, direct = make(**options), make(**options, density=(0.12, 0.12))
    assert direct.cell.volume_fractions == pytest.approx({0: 0.12}, rel=1e-6)
    tensors = [problem.solve({"density": 0.12}).tensor for problem in (mapped, direct)]
    assert_allclose(*tensors, rtol=1e-3, atol=1e-10)


def test_training_with_a_material_parameter():
    problem = library.tpms(n=2, materials={"solid": "k"}, parameters={"k": (1, 20)})
    model = rb.train(problem, tol=1e-3)
    assert model.converged and not model.certified
    for mu in ({"density": 0.11, "k": 7.0}, {"density": 0.33, "k": 18.0}):
        result, full = model.evaluate(mu), problem.solve(mu).tensor
        assert result.lower[0, 0] <= full[0, 0] <= result.tensor[0, 0] <= 1.001 * full[0, 0]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"surface": "neovius"}, "surface must be one of"),
        ({"kind": ["sheet"]}, "kind must be one of"),
        ({"topology": "gyroid"}, "topology must be one of"),
        ({"n": 1}, "n must"),
        ({"density": (0.4, 0.1)}, "density"),
        ({"topology": "bcc", "density": (0.1, 0.7)}, "bcc truss must lie between 0.01 and 0.5"),
        ({"surface": "diamond", "kind": "skeletal", "density": (0.05, 0.3)}, "between 0.1 and"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(rb.InputError, match=message):
        make(**options)
