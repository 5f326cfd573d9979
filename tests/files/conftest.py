"""Fixtures of the readers' tests."""

import pytest


@pytest.fixture
def tif(tmp_path):
    return tmp_path / "scan.tif"
