import numpy as np
import pytest
from helpers import assert_bracket, centred_box, full_tensors, random_points

import rb_dolfinx as rb
from rb_dolfinx.training import checkpoint
from rb_dolfinx.training.reduction import Reduction


def square(inclusion="k", matrix=1.0, labels=None, ranges=(0.01, 100), **options):
    cell = rb.Cell.from_voxels(centred_box(8, 2) if labels is None else labels)
    return rb.Conduction(cell, {0: matrix, 1: inclusion}, parameters={"k": ranges}, **options)


@pytest.fixture
def solves(monkeypatch):
    """A list that grows with each snapshot."""
    calls, solve = [], Reduction.prepare

    def counted(*arguments, **options):
        calls.append(None)
        return solve(*arguments, **options)

    monkeypatch.setattr(Reduction, "prepare", counted)
    return calls


@pytest.mark.parametrize("certificate", ["flux", "residual", "exact"])
def test_resuming_a_finished_run_takes_no_snapshot(tmp_path, solves, certificate):
    options = {"tol": 0, "max_size": 6, "certificate": certificate, "checkpoint": tmp_path / "c"}
    first = rb.train(square(), **options)
    solves.clear()
    second = rb.train(square(), **options)
    assert not solves
    assert second.history == first.history
    np.testing.assert_array_equal(second.evaluate({"k": 3}).lower, first.evaluate({"k": 3}).lower)


@pytest.mark.parametrize("inclusion", ["k", "k * exp(y0 / (1 + k))"])
def test_a_tighter_tolerance_repeats_no_snapshot(tmp_path, solves, inclusion):
    problem = square(inclusion)
    coarse = rb.train(problem, tol=1e-2, checkpoint=tmp_path / "c")
    first = len(solves)
    fine = rb.train(problem, tol=1e-7, checkpoint=tmp_path / "c")
    second = len(solves) - first
    assert fine.converged
    assert fine.history[: len(coarse.history)] == coarse.history
    assert second == len(fine.history) - len(coarse.history)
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
        {"inclusion": "max(k, 2)"},
        {"inclusion": "min(k, 99)"},
        {"inclusion": "max(k, 0.02)"},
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


def rewrite(path, change):
    """Apply ``change(header, arrays)`` to each frame of a checkpoint."""
    with path.open("rb") as file:
        magic = file.readline()
        frames = list(iter(lambda: checkpoint._read_frame(file), None))
    with path.open("wb") as file:
        file.write(magic)
        for frame in frames:
            change(*frame)
            checkpoint._write_frame(file, *frame)


def as_version_1(header, arrays):
    if "version" in header:
        header["version"] = 1
        del header["settings"]["bracket"]
        moments = header["moments"]
        header["moments"] = {
            k: v for k, v in moments.items() if k[-2:] in ("ce", "sh", " 0", " 1", " 2")
        }


def assert_sound(model, problem):
    mu = random_points(problem.parameters, 12)
    exact = full_tensors(problem, mu)
    for size in range(model.size + 1):
        assert_bracket(model.evaluate(mu, size=size), exact)


def test_a_version_1_checkpoint_of_another_material_is_refused(tmp_path):
    rb.train(square(), tol=1e-2, checkpoint=tmp_path / "c")
    rewrite(tmp_path / "c", as_version_1)
    with pytest.raises(rb.FileError, match="different problem"):
        rb.train(square("max(k, 2)"), checkpoint=tmp_path / "c")


@pytest.mark.parametrize("order", [1, -1])
def test_an_estimate_is_never_resumed_as_a_proof(tmp_path, order):
    first, second = [square(f, ranges=(0, 2)) for f in ("exp(k + y0)", "exp(k) * exp(y0)")[::order]]
    options = {"certificate": "residual", "checkpoint": tmp_path / "c"}
    rb.train(first, tol=1e-2, **options)
    with pytest.raises(rb.FileError, match="its bracket"):
        rb.train(second, **options)
    rewrite(tmp_path / "c", as_version_1)
    model = rb.train(second, **options)
    assert model.converged
    assert_sound(model, second)


@pytest.mark.filterwarnings("ignore::rb_dolfinx.ToleranceWarning")
@pytest.mark.parametrize("certificate", ["flux", "residual", "exact"])
@pytest.mark.parametrize("noise", [1e-8, 1e-3, 1.0])
def test_resuming_is_sound_whatever_the_steps_hold(tmp_path, certificate, noise):
    options = {"tol": 0, "certificate": certificate, "checkpoint": tmp_path / "c"}
    rb.train(square(), max_size=8, **options)
    random = np.random.default_rng(0)

    def corrupt(header, arrays):
        for name, array in arrays.items():
            if name in ("imbalance", "errors"):
                arrays[name] = 0 * array
            elif name != "reference" and array.size:
                array += noise * array.std() * random.standard_normal(array.shape)

    rewrite(tmp_path / "c", corrupt)
    assert_sound(rb.train(square(), max_size=10, **options), square())
