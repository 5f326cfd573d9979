"""One serial script on 1, 2 and 3 ranks."""

import os
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import assert_ordered
from launcher import run
from scipy.spatial import Delaunay

import rb_dolfinx as rb

pytestmark = pytest.mark.xdist_group("ranks")

RANKS = (2, 1, 3)  # the run on two ranks saves the model that all three reconstruct from
PROBLEMS = [
    *("paper", "interior rank", "empty rank", "terms"),
    *("non-matching", "holes", "multigrid", "estimated"),
]


def write_unmatched_square(path):
    sides = [np.linspace(0, 1, count) for count in (5, 8, 6, 9)]
    edges = [np.c_[side, np.full_like(side, index % 2)] for index, side in enumerate(sides)]
    inner = 0.1 + 0.8 * np.random.default_rng(0).random((30, 2))
    points = np.unique(np.vstack([*edges[:2], *(e[:, ::-1] for e in edges[2:]), inner]), axis=0)
    cells = Delaunay(points).simplices
    phases = (np.linalg.norm(points[cells].mean(axis=1) - 0.5, axis=1) < 0.3).astype(int)
    points = np.pad(points, ((0, 0), (0, 1)))
    meshio.write_points_cells(path, points, [("triangle", cells)], cell_data={"phase": [phases]})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def outputs(folder):
    write_unmatched_square(folder / "unmatched.vtu")
    unlimited = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    script = Path(__file__).with_name("serial_script.py")
    return {n: run(n, script, folder, env=unlimited if n == 2 else None) for n in RANKS}


@pytest.fixture(scope="module")
def seen(folder, outputs):
    """What each rank of each run saw, by (ranks, rank)."""
    places = [(ranks, rank) for ranks in outputs for rank in range(ranks)]
    return {(n, rank): dict(np.load(folder / f"{n}ranks-rank{rank}.npz")) for n, rank in places}


@pytest.mark.parametrize("name", PROBLEMS)
def test_full_solves_agree(seen, name):
    serial = seen[1, 0][f"{name} solve"]
    for values in seen.values():
        assert np.abs(values[f"{name} solve"] - serial).max() <= 1e-10 * np.abs(serial).max()


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_bracket_holds_the_serial_solve(seen, name):
    for values in seen.values():
        assert_ordered(
            values[f"{name} lower"], seen[1, 0][f"{name} solve"], values[f"{name} tensor"]
        )


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_saved_model_is_the_one_that_every_rank_has(folder, seen, name):
    for (ranks, _), values in seen.items():
        model = rb.load(folder / f"{ranks}ranks-{name}.npz")
        mu = {key: 0.3 * low + 0.7 * high for key, (low, high) in model.parameters.items()}
        np.testing.assert_allclose(
            model.evaluate(mu).tensor, values[f"{name} tensor"], rtol=0, atol=1e-13
        )


@pytest.mark.parametrize("name", ["holes", "terms", "non-matching"])
def test_fields_saved_in_parallel_have_the_mean_stress_of_the_tensor(folder, outputs, name):
    for ranks in RANKS:
        model = rb.load(folder / f"{ranks}ranks-{name}.npz")
        tensor = model.evaluate({"k": 2.0}).tensor
        strain = np.arange(1.0, len(tensor) + 1)
        fields = rb.localize(model, {"k": 2.0}, strain)
        mean = np.einsum("cp,cpi->i", fields.weights, fields.stress)
        np.testing.assert_allclose(mean, tensor @ strain, rtol=1e-7)


@pytest.mark.parametrize("case", ["macro", "empty macro"])
@pytest.mark.parametrize("quantity", ["fields", "bounds", "stress"])
def test_a_model_saved_on_two_ranks_gives_the_same_macro_results(seen, case, quantity):
    for values in seen.values():
        np.testing.assert_allclose(
            values[f"{case} {quantity}"], seen[1, 0][f"macro {quantity}"], rtol=0, atol=1e-9
        )


@pytest.mark.parametrize("case", ["nonlinear", "own model"])
def test_other_macro_runs_agree(seen, case):
    for values in seen.values():
        np.testing.assert_allclose(
            values[f"{case} fields"], seen[1, 0][f"{case} fields"], rtol=0, atol=1e-9
        )


def test_the_written_file_has_every_cell(folder, outputs):
    for ranks in RANKS:
        assert len(meshio.read(folder / f"{ranks}ranks-macro.vtu").cells[0]) == 72


@pytest.mark.parametrize(
    ("case", "kind", "cause"),
    [
        ("bad point", "InputError", "'theta' is outside its range"),
        ("bad file", "FileError", "missing.msh"),
        ("bad checkpoint", "FileError", "journal"),
        ("temporary", "InputError", "Isotropic takes"),
        ("full disk", "FileError", "No space left"),
    ],
)
def test_an_error_on_one_rank_is_raised_on_all(seen, case, kind, cause):
    for values in seen.values():
        assert str(values[case]).startswith(kind)
        assert cause in str(values[case])


@pytest.mark.parametrize("name", ["alone", "copy", "pieces"])
def test_one_rank_alone_saves_or_pickles_a_whole_model(folder, outputs, name):
    for ranks in RANKS:
        model = rb.load(folder / f"{ranks}ranks-{name}.npz")
        fields = rb.localize(model, {"fraction": 0.25, "sigma": 4.0}, [0, 1])
        np.testing.assert_allclose(fields.stress[..., 1], 1 / (0.75 + 0.25 / 4), rtol=1e-9)


def test_large_arrays_travel_in_pieces(seen):
    for (ranks, _), values in seen.items():
        rows = np.concatenate([np.arange(21.0 * r).reshape(-1, 3) + r for r in range(ranks)])
        np.testing.assert_array_equal(values["joined"], [rows, rows])


def test_one_rank_speaks(outputs):
    for output in outputs.values():
        assert output.count("Opposite faces do not match") == 1
        assert output.count("Training: 0 basis functions") == 1


def test_ranks_share_the_cores(seen):
    assert all(seen[2, rank]["threads"] <= max(1, os.cpu_count() // 2) for rank in range(2))
