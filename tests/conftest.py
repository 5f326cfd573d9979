from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it imported first)

import matplotlib
import pytest

import rb_dolfinx as rb

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def paper_problem():
    return rb.library.rectangular_inclusion()


@pytest.fixture(scope="session")
def paper_model(paper_problem):
    """The paper's cell with 40 basis functions and the flux certificate."""
    return rb.train(paper_problem, tol=0, max_size=40)
