import json
import os

import numpy as np
import pytest
from helpers import random_points

import rb_dolfinx as rb
from rb_dolfinx.online import model_file


@pytest.fixture
def path(tmp_path, paper_model):
    paper_model.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def rewrite(path, change):
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].item())
    change(header, arrays)
    np.savez(path, **arrays | {"header": json.dumps(header)})


def test_a_loaded_model_is_the_same_model(path, paper_model):
    rb.load(path).save(path.with_name("again"))
    loaded, mu = rb.load(path.with_name("again")), random_points(paper_model.parameters, 10)
    for size in (None, 7):
        old, new = paper_model.evaluate(mu, size=size), loaded.evaluate(mu, size=size)
        np.testing.assert_array_equal(new.tensor, old.tensor)
        np.testing.assert_array_equal(new.lower, old.lower)
    assert (repr(loaded), loaded.history) == (repr(paper_model), paper_model.history)


def test_a_failed_save_leaves_the_old_file_whole(path, paper_model, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(rb.FileError, match="No space left"):
        paper_model.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_saving_where_there_is_no_folder_is_refused(tmp_path, paper_model):
    with pytest.raises(rb.FileError, match="Cannot write"):
        paper_model.save(tmp_path / "no" / "model.npz")


def test_truncated_and_damaged_files_are_refused(path):
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for content in (b"", b"text", whole[:100], whole[:-1000], bytes(flipped)):
        path.write_bytes(content)
        with pytest.raises(rb.FileError, match=r"model\.npz is truncated, damaged or not"):
            rb.load(path)


@pytest.mark.parametrize("header", [None, "[]", '{"format": "other", "version": 1}', [{}]])
def test_foreign_archives_are_refused(tmp_path, header):
    np.savez(tmp_path / "other.npz", x=[1], **{} if header is None else {"header": header})
    with pytest.raises(rb.FileError, match="not an rb_dolfinx model"):
        rb.load(tmp_path / "other.npz")


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(rb.FileError, match="No such file"):
        rb.load(tmp_path / "nothing.npz")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(version=4), "newer"),
        (lambda header, _: header["training"].update(certified="no"), "neither true nor false"),
        (lambda header, _: header.update(interpolation_error=-0.1), "not a size"),
        (lambda header, _: header["theta"]["steps"].insert(0, "print(1)"), "not allowed"),
        (lambda header, _: header["theta"]["outputs"].pop(), "do not match"),
        (lambda _, arrays: arrays["terms"].fill(np.nan), "not finite"),
        (lambda _, arrays: arrays.pop("dual_terms"), "dual_terms"),
    ],
)
def test_altered_contents_are_refused(path, change, message):
    rewrite(path, change)
    with pytest.raises(rb.FileError, match=message):
        rb.load(path)


def test_large_fields_are_read_when_asked_for_even_if_the_file_is_gone(tmp_path, monkeypatch):
    trained, mu = rb.train(rb.library.laminate()), {"fraction": 0.3, "sigma": 4.0}
    trained.save(tmp_path / "model.npz")
    reads, read = [], model_file._read_fields
    monkeypatch.setattr(model_file, "_READ_AT_ONCE", 0)
    monkeypatch.setattr(model_file, "_read_fields", lambda *a: reads.append(a) or read(*a))
    model = rb.load(tmp_path / "model.npz")
    model.evaluate(mu)
    assert not reads
    (tmp_path / "model.npz").unlink()
    stresses = [rb.localize(source, mu, [1, 2]).stress for source in (model, model, trained)]
    np.testing.assert_array_equal(stresses[0], stresses[2])
    assert len(reads) == 1
