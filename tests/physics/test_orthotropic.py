"""Materials from data sheets, and their rotation, against the inverse of the compliance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import rb_dolfinx as rb
from rb_dolfinx.formulas.parser import scope_of
from rb_dolfinx.physics.solids import read_solid

# The usual constants of T300 carbon fibre, in pascals, with GTT = 7 GPa.
T300 = {"EL": 230e9, "ET": 15e9, "GLT": 15e9, "nuLT": 0.2, "nuTT": 15 / 14 - 1}
ALPHA = (-0.7e-6, 12e-6)
WOOD = {"Ex": 11e9, "Ey": 9e8, "Ez": 5e8, "Gyz": 4e7, "Gxz": 7e8, "Gxy": 8e8}
WOOD |= {"nuyz": 0.43, "nuxz": 0.47, "nuxy": 0.37}
FORMS = [(3, "strain"), (2, "strain"), (2, "stress")]
TILT = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
ROWS, COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
IMAGE = np.random.default_rng(0).integers(2, size=(4, 3))


def stiffness(Ex, Ey, Ez, Gyz, Gxz, Gxy, nuyz, nuxz, nuxy):
    compliance = np.diag(1 / np.array([Ex, Ey, Ez, Gyz, Gxz, Gxy]))
    for i, j, entry in ((1, 2, nuyz / Ey), (0, 2, nuxz / Ex), (0, 1, nuxy / Ex)):
        compliance[i, j] = compliance[j, i] = -entry
    return np.linalg.inv(compliance)


def homogeneous(solid, dim=3, plane="strain", **mu):
    cell = rb.Cell.from_voxels(np.zeros((2,) * dim, int))
    ranges = {name: sorted([0.9 * value, 1.1 * value]) for name, value in mu.items()}
    return rb.Elasticity(cell, {0: solid}, plane=plane, parameters=ranges).solve(mu)


def assert_law(result, matrix, alphas, turn, plane):
    """The result is that of a stiffness and an expansion, turned as full tensors."""
    full = np.einsum("ia,jb,kc,ld,abcd->ijkl", *[turn] * 4, matrix[VOIGT][..., VOIGT])
    matrix = full[ROWS, COLUMNS][:, ROWS, COLUMNS]
    strain = (turn @ np.diag(alphas) @ turn.T * (2 - np.eye(3)))[ROWS, COLUMNS]
    kept = [0, 1, 5] if len(result.tensor) == 3 else range(6)
    tensor, stress = matrix[np.ix_(kept, kept)], (matrix @ strain)[kept]
    if plane == "stress":
        tensor = np.linalg.inv(np.linalg.inv(matrix)[np.ix_(kept, kept)])
        stress = tensor @ strain[kept]
    assert_allclose(result.tensor, tensor, rtol=0, atol=1e-12 * tensor.max())
    assert_allclose(result.thermal_stress, stress, rtol=0, atol=1e-12 * abs(stress).max())


@pytest.mark.parametrize("unit", [1e-21, 1, 1e12])
def test_the_constants_come_back(unit):
    given = {name: value * (1 if name[0] == "n" else unit) for name, value in WOOD.items()}
    found = homogeneous(rb.Orthotropic(**given)).engineering_constants()
    assert_allclose([found[name] for name in given], list(given.values()), rtol=1e-12)


@pytest.mark.parametrize("axis", range(3))
def test_a_data_sheet_comes_back(axis):
    result = homogeneous(rb.TransverselyIsotropic(**T300, axis=axis, alpha=ALPHA))
    found, along = result.engineering_constants(), "xyz"[axis]
    one, other = "xyz".replace(along, "")
    expected = {f"E{along}": 230e9, f"E{one}": 15e9, f"E{other}": 15e9, f"G{one}{other}": 7e9}
    expected |= {f"nu{along}{one}": 0.2, f"nu{along}{other}": 0.2, f"nu{one}{other}": 1 / 14}
    expected |= {"G" + "".join(sorted(along + across)): 15e9 for across in (one, other)}
    assert_allclose([found[name] for name in expected], list(expected.values()), rtol=1e-12)
    expansion = [*(ALPHA[i != axis] for i in range(3)), 0, 0, 0]
    assert_allclose(result.thermal_expansion, expansion, rtol=1e-11, atol=1e-18)


@pytest.mark.parametrize(("dim", "plane"), FORMS)
@pytest.mark.parametrize("turn", [None, 0.4, "t", TILT], ids=["still", "angle", "formula", "tilt"])
@pytest.mark.parametrize("kind", ["numbers", "formulas", "fibre", "matrix"])
@pytest.mark.filterwarnings("ignore:No material or shape uses")  # a thin sheet needs no nuyz
def test_turned_laws(dim, plane, turn, kind):
    matrix, alphas, mu = stiffness(**WOOD), [4e-6, 3e-5, 5e-5], {}
    solid = rb.Orthotropic(**WOOD, alpha=alphas)
    if kind == "formulas":
        mu = {"E": 11e9, "nu": 0.43, "a": 3e-5}
        solid = rb.Orthotropic(**WOOD | {"Ex": "E", "nuyz": "nu"}, alpha=[4e-6, "a", 5e-5])
    elif kind == "fibre":
        mu, alphas = {"E": 15e9, "nu": 0.2}, [ALPHA[0], ALPHA[1], ALPHA[1]]
        solid = rb.TransverselyIsotropic(**T300 | {"ET": "E", "nuLT": "nu"}, axis=0, alpha=ALPHA)
        matrix = stiffness(230e9, 15e9, 15e9, 7e9, 15e9, 15e9, 1 / 14, 0.2, 0.2)
    elif kind == "matrix":
        solid = rb.Anisotropic(matrix, alpha=[*alphas, 0, 0, 0])
    if turn is None:
        turn = np.eye(3)
    else:
        solid, mu = solid.rotated(turn), mu | ({"t": 0.4} if isinstance(turn, str) else {})
        turn = turn if turn is TILT else Rotation.from_euler("z", 0.4).as_matrix()
    assert_law(homogeneous(solid, dim, plane, **mu), matrix, alphas, turn, plane)


def test_rotations_compose_in_order():
    solid = rb.Orthotropic(**WOOD, alpha=[1, 2, 3]).rotated(TILT).rotated(0.4)
    turn = Rotation.from_euler("z", 0.4).as_matrix() @ TILT
    assert_law(homogeneous(solid, 2, "stress"), stiffness(**WOOD), [1, 2, 3], turn, "stress")
    sheet = rb.Isotropic(E=2, nu=0.5)
    tensors = [homogeneous(s, 2, "stress").tensor for s in (sheet.rotated(TILT), sheet)]
    assert_allclose(*tensors, rtol=1e-15)


@pytest.mark.parametrize(("dim", "plane"), FORMS)
def test_terms_are_few(dim, plane):
    def count(solid):
        law = read_solid(solid, scope_of("abc"), dim=dim, plane=plane)
        return max(len(law.terms), len(law.compliance))

    scaled = {name: value if name[0] == "n" else f"{value} * a" for name, value in WOOD.items()}
    assert count(rb.Orthotropic(**scaled).rotated(TILT)) == 1
    assert count(rb.TransverselyIsotropic(**T300 | {"EL": "a", "ET": "b", "GLT": "c"})) <= 4
    assert count(rb.Orthotropic(**WOOD).rotated("a")) <= 5
    assert count(rb.TransverselyIsotropic(**T300).rotated("a")) == 1


@pytest.mark.parametrize(("dim", "plane"), FORMS)
def test_the_flux_certificate_holds(dim, plane):
    cell = rb.Cell.from_voxels(IMAGE if dim == 2 else np.dstack([IMAGE, 1 - IMAGE]))
    fibre = rb.TransverselyIsotropic(**T300 | {"EL": "E"}, axis=0, alpha=ALPHA).rotated("t")
    solids = {0: rb.Isotropic(E=4e9, nu=0.35, alpha=5e-5), 1: fibre}
    problem = rb.Elasticity(cell, solids, parameters={"E": (1e11, 4e11), "t": (0, 1)}, plane=plane)
    model = rb.train(problem, tol=1e-2, certificate="flux")
    for mu in ({"E": 2.3e11, "t": 0.3}, {"E": 1.2e11, "t": 0.9}):
        result, truth = model.evaluate(mu), problem.solve(mu)
        margins = np.linalg.eigvalsh([result.tensor - truth.tensor, truth.tensor - result.lower])
        assert result.certified
        assert margins.min() > -1e-12 * truth.tensor.max()


def test_an_angle_may_vary_in_the_cell():
    ply = rb.Orthotropic(**WOOD | {"Gyz": "4e7 * (1 + y1)"}, alpha=[1, 2, 3])
    whole, halves = (rb.Cell.from_voxels(labels) for labels in ([[0, 0]] * 2, [[0, 0], [1, 1]]))
    found = rb.Elasticity(whole, {0: ply.rotated("0.7 * step(y0 - 0.5)")}).solve()
    expected = rb.Elasticity(halves, {0: ply, 1: ply.rotated(0.7)}).solve()
    assert_allclose(found.tensor, expected.tensor, rtol=1e-11)
    assert_allclose(found.thermal_stress, expected.thermal_stress, rtol=1e-11)


@pytest.mark.parametrize(
    ("solid", "message"),
    [
        (rb.Orthotropic(**WOOD | {"Gxz": 0}), "Gxz must be positive"),
        (rb.Orthotropic(**WOOD | {"Ey": "k - 1"}), "Ey must be positive, which fails at k="),
        (rb.Orthotropic(**WOOD | {"nuxy": "2 * k"}), r"nuxy\*\*2 must be below Ex / Ey"),
        (rb.Orthotropic(**WOOD | {"nuxy": 2.5, "nuxz": 3}), "nuyz, nuxz and nuxy"),
        (rb.Orthotropic(**WOOD | {"Ez": None}), "Ez: Expected a number"),
        (rb.Orthotropic(**WOOD, alpha=(1, 2)), "alpha: Expected one value or 3"),
        (rb.TransverselyIsotropic(**T300 | {"nuTT": -1}), "nuTT must be above -1"),
        (rb.TransverselyIsotropic(**T300 | {"nuTT": "k"}).rotated(TILT), "nuTT must be below"),
        (rb.Anisotropic(np.ones((6, 6))).rotated(TILT), "not positive"),
    ],
)
def test_constants_are_refused_by_name(solid, message):
    with pytest.raises(rb.InputError, match=f"phase 0.*{message}"):
        rb.Elasticity(rb.Cell.from_voxels([[0]]), {0: solid}, parameters={"k": (0, 2)})


def test_bad_axes_are_refused():
    with pytest.raises(rb.InputError, match="axis must be"):
        rb.TransverselyIsotropic(**T300, axis=3)
    with pytest.raises(rb.InputError, match="reflection"):
        rb.Isotropic(E=1, nu=0).rotated(-np.eye(3))
    with pytest.raises(rb.InputError, match="one rotation"):
        rb.Orthotropic(**WOOD).rotated([0, 1])


def test_the_card_holds_the_stiffness_and_the_expansion():
    lines = homogeneous(rb.Orthotropic(**WOOD, alpha=[1, 2, 3])).card(name="Spruce").splitlines()
    assert lines[0] == "*Material, name=Spruce"
    assert_allclose(float(lines[2].split(",")[0]), stiffness(**WOOD)[0, 0], rtol=1e-12)
    assert_allclose(np.array(lines[-1].split(","), float), [1, 2, 3], rtol=1e-11)
