from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import rb_dolfinx as rb


def test_a_model_with_a_false_bracket_solves_without_bounds(tmp_path):
    with pytest.warns(rb.Notice, match="bracket is false"):
        model = rb.load(Path(__file__).parents[1] / "data" / "model-v1-false-bracket.npz")
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    stretch = [(lambda x: np.full(x.shape[1], True), [lambda x: x[0], 0.0, 0.0])]
    macro = rb.MacroProblem(model, mesh, {"K": 4e9}, dirichlet=stretch, degree=2)
    macro.solve()
    assert macro.energy_norm**2 == pytest.approx(4e9 + 4e9 / 3, rel=1e-10)
    macro.write(tmp_path / "part.vtu")
    for owner, name in [
        (macro, "error_bound"),
        (macro, "max_relative_bound"),
        (macro.field, "max_relative_bound"),
        (macro.field.result, "lower"),
    ]:
        with pytest.raises(rb.CertificateError, match="Train the model again"):
            getattr(owner, name)
