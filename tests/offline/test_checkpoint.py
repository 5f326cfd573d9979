import numpy as np
import pytest
from helpers import assert_bracket, centred_box, full_tensors, random_points

import rb_dolfinx as rb
from rb_dolfinx.runtime.solver import LinearSolver


def square(inclusion="k", matrix=1.0, labels=None, ranges=(0.01, 100), **options):
    cell = rb.Cell.from_voxels(centred_box(8, 2) if labels is None else labels)
    return rb.Conduction(cell, {0: matrix, 1: inclusion}, parameters={"k": ranges}, **options)


@pytest.fixture
def solves(monkeypatch):
    """A list that grows with each linear solve."""
    calls, solve = [], LinearSolver.solve

    def counted(*arguments, **options):
        calls.append(None)
        return solve(*arguments, **options)

    monkeypatch.setattr(LinearSolver, "solve", counted)
    return calls


@pytest.mark.parametrize("certificate", ["flux", "residual", "exact"])
def test_resuming_a_finished_run_solves_nothing(tmp_path, solves, certificate):
    options = {"tol": 0, "max_size": 6, "certificate": certificate, "checkpoint": tmp_path / "c"}
    first = rb.train(square(), **options)
    solves.clear()
    second = rb.train(square(), **options)
    assert not solves
    assert second.history == first.history
    np.testing.assert_array_equal(second.evaluate({"k": 3}).lower, first.evaluate({"k": 3}).lower)


@pytest.mark.parametrize("inclusion", ["k", "k * exp(y0 / (1 + k))"])
def test_a_tighter_tolerance_repeats_no_solve(tmp_path, solves, inclusion):
    problem = square(inclusion)
    coarse = rb.train(problem, tol=1e-2, checkpoint=tmp_path / "c")
    first = len(solves)
    fine = rb.train(problem, tol=1e-7, checkpoint=tmp_path / "c")
    second = len(solves) - first
    assert fine.converged
    assert fine.history[: len(coarse.history)] == coarse.history
    assert second <= 4 * (len(fine.history) - len(coarse.history))
    mu = random_points(problem.parameters, 10)
    assert_bracket(fine.evaluate(mu), full_tensors(problem, mu))


def test_a_smaller_max_size_leaves_the_checkpoint_whole(tmp_path):
    path = tmp_path / "c"
    rb.train(square(), tol=0, max_size=8, checkpoint=path)
    before = path.read_bytes()
    assert rb.train(square(), tol=0, max_size=3, checkpoint=path).size == 3
    assert path.read_bytes() == before


@pytest.mark.parametrize("lost", [1, 200, 5000])
def test_a_torn_last_record_is_done_again(tmp_path, lost):
    path = tmp_path / "c"
    first = rb.train(square(), tol=0, max_size=6, checkpoint=path)
    length = path.stat().st_size
    path.write_bytes(path.read_bytes()[:-lost])
    assert rb.train(square(), tol=0, max_size=6, checkpoint=path).history == first.history
    assert path.stat().st_size == length


@pytest.mark.parametrize(
    "change",
    [
        {"matrix": 1.000001},
        {"inclusion": "k * 1.001"},
        {"ranges": (0.01, 50)},
        {"degree": 2},
        {"labels": np.roll(centred_box(8, 2), 1, axis=0)},
        {"labels": centred_box(12, 2)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_the_checkpoint_of_another_problem_is_refused(tmp_path, change):
    path = tmp_path / "c"
    rb.train(square(), tol=1e-2, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(rb.FileError, match="different problem"):
        rb.train(square(**change), checkpoint=path)
    assert path.read_bytes() == before


def test_another_certificate_is_refused(tmp_path):
    rb.train(square(), tol=1e-2, checkpoint=tmp_path / "c")
    with pytest.raises(rb.FileError, match="certificate: flux, not residual"):
        rb.train(square(), certificate="residual", checkpoint=tmp_path / "c")


def test_a_foreign_or_damaged_file_is_refused_and_kept(tmp_path):
    path = tmp_path / "c"
    rb.train(square(), tol=1e-4, checkpoint=path)
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 0xFF
    for content in (b"a thesis", bytes(damaged)):
        path.write_bytes(content)
        with pytest.raises(rb.FileError, match="damaged or not an rb_dolfinx checkpoint"):
            rb.train(square(), checkpoint=path)
        assert path.read_bytes() == content
