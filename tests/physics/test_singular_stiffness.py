"""The constants of cells that resist only some strains."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import rb_dolfinx as rb

pytestmark = pytest.mark.filterwarnings("ignore:The solid does not percolate")

TILT = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()


def solid_in_void(where, young, dim=3):
    labels = np.zeros((4,) * dim, int)
    labels[where] = 1
    solid = rb.Isotropic(E=young, nu=0.3, alpha=1e-5)
    return rb.Elasticity(rb.Cell.from_voxels(labels, void=0), {1: solid}).solve()


@pytest.mark.parametrize("young", [1e-15, 1, 2e11])
def test_rods_are_stiff_along_their_axis_alone(young):
    rods = solid_in_void(np.s_[:2, :2], young)
    with pytest.warns(rb.Notice, match="nuxy, nuxz, nuyx, nuyz, nuzx, nuzy are undefined"):
        found = rods.engineering_constants()
    moduli = [found[name] for name in ("Ex", "Ey", "Ez", "Gyz", "Gxz", "Gxy")]
    assert_allclose(moduli, [0, 0, young / 4, 0, 0, 0], rtol=1e-10)
    assert_allclose(rods.young_modulus([[0, 0, 2], [0, 1e-3, 1]]), [young / 4, 0], rtol=1e-10)
    assert_allclose(rods.rotated(TILT).young_modulus(TILT.T), [0, 0, young / 4], rtol=1e-10)
    with pytest.raises(rb.InputError, match="singular"):
        _ = rods.thermal_expansion


def test_sheets_keep_the_constants_of_their_plane():
    sheets = solid_in_void(np.s_[:, :, :1], 8.0).rotated([np.eye(3), np.eye(3)[[1, 2, 0]]])
    with pytest.warns(rb.Notice, match="undefined"):
        found = sheets.engineering_constants()
    expected = {"Ex": [2, 2], "Ey": [2, 0], "Gxy": [2 / 2.6, 0], "nuxy": [0.3, np.nan]}
    assert_allclose([found[name] for name in expected], list(expected.values()), rtol=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_rods_can_be_drawn(dim):
    ax = rb.plot.stiffness(solid_in_void((slice(2),) * (dim - 1), 4 if dim == 3 else 1.82, dim))
    assert ax.get_title().endswith("0 to 1")
    plt.close(ax.figure)
