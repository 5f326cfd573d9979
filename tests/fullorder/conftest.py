import pytest

from rb_dolfinx.fullorder import choice


@pytest.fixture
def matrix_free(monkeypatch):
    """Images of any size go to the voxel solver, unless petsc_options ask for the mesh."""
    monkeypatch.setattr(choice, "_mesh_advantage", lambda *_: None)
