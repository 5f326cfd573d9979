"""The fields inside a stretched cell are those of the deformed mesh."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from physics.moved import moved_cell, plane_move
from physics.test_stretch import MU, PLANES, VALUES, assert_close, problem_of, stretch, voxels

import rb_dolfinx as rb
from rb_dolfinx.fullorder import choice

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.ToleranceWarning")

POINT = {name: (value, value) for name, value in MU.items()}


def pair(kind, variant):
    """A stretched problem, and the same on a deformed mesh."""
    if variant == "mirror":
        cell, shape = voxels(boundary="mirror"), rb.Stretch([["s", 0], [0, "1 + g"]])
        deformed = voxels(boundary="mirror", size=(1.5, 1.4))
    else:
        shaped = variant == "shaped"
        cell, shape = voxels(), [PLANES, stretch()] if shaped else stretch()
        deformed = moved_cell(
            voxels(), plane_move(0, 0.25, 0.34) if shaped else None, VALUES[:2, :2]
        )
    return problem_of(kind, cell, shape=shape, parameters=POINT), problem_of(kind, deformed)


@pytest.mark.parametrize(
    ("kind", "variant"),
    [("located", "plain"), ("strain", "shaped"), ("generalized", "plain"), ("strain", "mirror")],
)
def test_localization_and_reconstruction_follow(kind, variant, tmp_path, monkeypatch):
    ours, theirs = pair(kind, variant)
    if variant == "mirror":
        monkeypatch.setattr(choice, "_mesh_advantage", lambda *_: None)
    rb.train(ours, tol=1e-9).save(tmp_path / "model.npz")
    model, plain = rb.load(tmp_path / "model.npz"), rb.train(theirs, tol=1e-9)

    heat = {} if kind == "located" else {"temperature": 0.3}
    strain = np.arange(1.0, 1 + len(plain.evaluate().tensor))
    expected = rb.localize(plain, None, strain, **heat)
    for source in (model, ours):
        found = rb.localize(source, MU, strain, **heat)
        for name in ("points", "weights", "strain", "stress"):
            assert_close(getattr(found, name), getattr(expected, name), 1e-6)
    for name, fields in (("ours", found), ("theirs", expected)):
        fields.write(tmp_path / f"{name}.vtu")
    nodes = [meshio.read(tmp_path / f"{name}.vtu").points for name in ("ours", "theirs")]
    assert_close(*nodes, 1e-6)
    with pytest.raises(rb.InputError, match="deformed by a shape map"):
        found.write(tmp_path / "cell.vti")

    dim = 3 if kind == "generalized" else 2
    create = dolfinx.mesh.create_unit_cube if dim == 3 else dolfinx.mesh.create_unit_square
    mesh, random = create(MPI.COMM_WORLD, *[1] * dim), np.random.default_rng(0)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1, (dim,) if heat else ())))
    u.x.array[:] = random.normal(size=len(u.x.array))
    points, options = random.random((60, dim)), {"epsilon": 0.13, "orientation": 0.7, **heat}
    found = rb.reconstruct(model, u, MU, points, **options)
    expected = rb.reconstruct(plain, u, None, points, **options)
    inside = found.solid & expected.solid
    assert (found.solid == expected.solid).all() and 40 < inside.sum() < 60
    assert_close(found.gradient[inside], expected.gradient[inside], 1e-6)
    if variant != "shaped":  # else the correctors' means differ
        assert_close(found.value[inside], expected.value[inside], 1e-6)


def test_each_state_of_a_batch_has_its_own_stretch():
    ranges, strain = {"s": (1, 2), "g": (0, 0.5)}, np.array([1.0, -2.0])
    model = rb.train(problem_of("conduction", voxels(), shape=stretch(), parameters=ranges))
    mu = {"s": np.linspace(1, 2, 5), "g": 0.3}
    fields = rb.localize(model, mu, strain)
    flux = np.einsum("sep,sepi->si", fields.weights, fields.stress)
    assert_close(flux, model.evaluate(mu).tensor @ strain)
    assert_close(fields.points[3], rb.localize(model, mu | {"s": 1.75}, strain).points)
