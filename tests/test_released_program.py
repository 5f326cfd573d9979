"""A program for the release still runs, and gives the numbers that the release gave."""

import json
from pathlib import Path

import numpy as np
import pytest
from released_program import PARTS, flattened

RECORDED = json.loads((Path(__file__).parent / "data/release-696e259/numbers.json").read_text())


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_the_numbers_are_those_of_the_release(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = flattened(part(), part.__name__)
    assert found.keys() == {path for path in RECORDED if path.split("/")[0] == part.__name__}
    for path, value in found.items():
        expected = RECORDED[path]
        if np.asarray(expected).dtype.kind == "f":  # all are of order 1, or errors of such
            assert np.shape(value) == np.shape(expected), path
            np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-10, err_msg=path)
        else:
            assert value == expected, path
