import numpy as np
import pytest

from rb_dolfinx.kernel.bordered import BorderedSum


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("points", [1, 40, 700])
@pytest.mark.parametrize(("size", "border"), [(0, 2), (1, 3), (13, 2), (30, 7), (70, 6)])
def test_every_path_gives_the_dense_schur_complement(size, border, points, symmetric):
    random = np.random.default_rng(0)
    roots = random.standard_normal((4, size + border, size + border))
    terms = roots @ roots.swapaxes(1, 2) + (0 if symmetric else roots - roots.swapaxes(1, 2))
    terms[:, size:, size:] -= 100 * np.eye(border)  # as for fluxes, the corner is not positive
    slack, theta = random.random((4, size + border)), 0.5 + random.random((4, points))
    kernel = BorderedSum(terms, slack, border, symmetric)

    def dense(weights):
        whole = np.einsum("qb,qij->bij", weights, terms + slack[:, None] * np.eye(size + border))
        x = -np.linalg.inv(whole[:, :size, :size]) @ whole[:, :size, size:]
        return (whole[:, size:, size:] + whole[:, size:, :size] @ x).transpose(1, 2, 0), x

    schur, x = dense(theta)
    np.testing.assert_allclose(kernel.schur(theta), schur, rtol=0, atol=1e-10)
    np.testing.assert_allclose(kernel.solve(theta)[0], schur, rtol=0, atol=1e-10)
    np.testing.assert_allclose(
        kernel.solve(theta)[1][:size], x.transpose(1, 2, 0), rtol=0, atol=1e-12
    )
