"""The examples of release 1620279 still run, and give the numbers that it gave."""

import json
import zlib

import numpy as np
import pytest
from released_examples import FIGURES, FOLDER, figures

RECORDED = json.loads((FOLDER / "numbers.json").read_text())


@pytest.mark.parametrize("page", FIGURES)
def test_the_numbers_are_those_of_the_release(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for found, expected in zip(figures(page), RECORDED[page], strict=True):
        assert np.shape(found) == np.shape(expected)
        atol = FIGURES[page][0] * np.abs(expected).max()
        np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


def test_the_examples_and_their_numbers_are_unchanged():
    files = sorted(FOLDER.iterdir())
    assert {file.stem for file in files} == {*FIGURES, "numbers"}
    assert zlib.crc32("".join(file.read_text() for file in files).encode()) == 0xBA7312B6
