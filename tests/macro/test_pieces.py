"""Pieces of a macro mesh that nothing holds are refused, whether loose or hinged."""

import launcher
import pytest
from macro import pieces_script


@pytest.mark.parametrize("check", pieces_script.CHECKS)
def test_on_one_rank(check, layers, elastic_layers):
    check(layers, elastic_layers)


def test_on_three_ranks(layers, elastic_layers, tmp_path):
    layers.save(tmp_path / "layers.npz")
    elastic_layers.save(tmp_path / "elastic.npz")
    assert launcher.run(3, pieces_script.__file__, tmp_path).count("passed") == 3
