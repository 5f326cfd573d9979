"""Material cards: their order, their fields, and what CalculiX makes of them."""

import itertools
import warnings

import numpy as np
import pytest
from calculix import blocks, needs_ccx, solve

import rb_dolfinx as rb
from rb_dolfinx.online.cards import number
from rb_dolfinx.online.energies import Energies
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.result import Result

VOIGT = {2: ["11", "22", "12"], 3: ["11", "22", "33", "23", "13", "12"]}
# As listed under *ELASTIC in CalculiX's manual.
ELASTIC = """
    1111 1122 2222 1133 2233 3333 1112 2212
    3312 1212 1113 2213 3313 1213 1313 1123
    2223 3323 1223 1323 2323
"""
EXPANSION = np.array([1, 2, 3, 4, -5, 6]) / 700


def card(result, name="CELL"):
    return result.card(name=name)


def positive(size):
    factor = np.random.default_rng(size).normal(size=(size, size))
    return factor @ factor.T + np.eye(size)


def conductor(tensor, name="conduction"):
    tensor = np.array(tensor, float)
    dim = tensor.shape[-1]
    return Result(Energies(Kinematics(name, dim, np.eye(dim)), tensor))


def solid(tensor, expansion=None):
    dim = 2 if len(tensor) == 3 else 3
    kinematics = Kinematics("elasticity", dim, np.eye(len(tensor), dim**2), expansion is not None)
    if expansion is not None:
        loads = np.column_stack([np.eye(len(tensor)), -expansion])
        tensor = loads.T @ tensor @ loads
    return Result(Energies(kinematics, tensor))


def line_for_abaqus(text):
    return np.array(text.splitlines()[-1].removeprefix("**").split(","), float)


@pytest.mark.parametrize("unit", [1e-150, 1e-9, 1, 1e11, 1e150])
def test_the_stiffness_is_in_the_manuals_order(unit):
    tensor, index = unit * positive(6), VOIGT[3].index
    text = card(solid(tensor), "Foam_1-a")
    expected = [tensor[index(entry[:2]), index(entry[2:])] for entry in ELASTIC.split()]
    np.testing.assert_allclose(blocks(text, "Elastic")[0], expected, rtol=5e-13)
    lines = text.splitlines()
    assert lines[0] == "*Material, name=Foam_1-a"
    assert [line.count(",") + 1 for line in lines[2:]] == [8, 8, 5]


def test_numbers_fit_their_fields_and_keep_their_digits():
    random = np.random.default_rng(0)
    values = random.normal(size=3000) * 10.0 ** random.integers(-300, 300, 3000)
    texts = [number(value) for value in values]
    assert max(map(len, texts)) == 20
    np.testing.assert_allclose(np.array(texts, float), values, rtol=5e-13)
    assert [number(value) for value in (-0.0, 2.1e11, 1 / 3)] == [
        "0.0",
        "210000000000.0",
        "0." + 16 * "3",
    ]


def test_where_the_programs_differ_the_card_says_so_and_serves_both():
    with pytest.warns(rb.Notice, match=r"\*Conductivity differently"):
        text = card(conductor([[11, 1.2, 1.3], [1.2, 22, 2.3], [1.3, 2.3, 33]]))
    assert blocks(text, "Conductivity")[0].tolist() == [11, 22, 33, 1.2, 1.3, 2.3]
    assert line_for_abaqus(text).tolist() == [11, 1.2, 22, 1.3, 2.3, 33]
    with pytest.warns(rb.Notice, match=r"\*Expansion differently"):
        text = card(solid(positive(6), EXPANSION))
    np.testing.assert_allclose(
        blocks(text, "Expansion")[0] * 700, [1, 2, 3, 3, -2.5, 2], rtol=1e-12
    )
    np.testing.assert_allclose(line_for_abaqus(text) * 700, [1, 2, 3, 6, -5, 4], rtol=1e-12)


def test_a_laminate_needs_no_notice():
    result = rb.library.laminate().solve({"fraction": 0.5, "sigma": 3.0})
    with warnings.catch_warnings(action="error"):
        text = card(result)
    np.testing.assert_allclose(blocks(text, "Conductivity, type=ORTHO")[0][:2], [2, 1.5], rtol=1e-9)


def one_element(element, text):
    """The nodes of a unit square or cube, and its model data."""
    dim = 3 if "3D" in element else 2
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    points = np.array([(*xy, z) for z, xy in itertools.product(range(dim - 1), square)], float)
    nodes = "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(points, 1))
    labels = ", ".join(str(i + 1) for i in range(len(points)))
    return points[:, :dim], (
        f"*Node, nset=NALL\n{nodes}*Element, type={element}, elset=EALL\n1, {labels}\n"
        f"{text}*Solid Section, elset=EALL, material=CELL"
    )


@needs_ccx
@pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
@pytest.mark.parametrize("element", ["C3D8", "CPS4", "CPE4"])
def test_a_heated_element_under_stress_strains_as_predicted(tmp_path, element):
    dim = 3 if element == "C3D8" else 2
    pairs, size = [(int(i) - 1, int(j) - 1) for i, j in VOIGT[dim]], len(VOIGT[dim])
    tensor, expansion, stress = 1e11 * positive(size), EXPANSION[:size], 1e9 * np.cos(range(size))
    points, model = one_element(element, card(solid(tensor, expansion)))
    matrix = np.zeros((dim, dim))
    for (i, j), value in zip(pairs, stress, strict=True):
        matrix[i, j] = matrix[j, i] = value
    forces = (2 * points - 1) @ matrix / 2 ** (dim - 1)
    loads = "".join(f"{n + 1}, {i + 1}, {f:.12e}\n" for (n, i), f in np.ndenumerate(forces))
    held = f"1, 1, {dim}\n2, 2, {dim}\n" + "4, 3, 3\n" * (dim == 3)
    step = f"*Static\n*Boundary\n{held}*Cload\n{loads}*Temperature\nNALL, 2."
    # These supports leave a displacement gradient that is upper triangular.
    gradient = np.zeros((dim, dim))
    gradient[tuple(np.transpose(pairs))] = np.linalg.solve(tensor, stress) + 2 * expansion
    found = solve(tmp_path, model, step, "U")[:, :dim]
    np.testing.assert_allclose(found, points @ gradient.T, rtol=1e-6, atol=1e-12)


@needs_ccx
@pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
@pytest.mark.parametrize(("element", "dim"), [("DC3D8", 3), ("CPS4", 2)])
def test_a_flux_causes_the_predicted_gradient(tmp_path, element, dim):
    tensor, gradient = positive(dim), np.array([1.0, 2, 4])[:dim]
    points, model = one_element(element, card(conductor(tensor)))
    inflows = (2 * points - 1) @ tensor @ gradient / 2 ** (dim - 1)
    loads = "\n".join(f"{n}, 11, {inflow:.12e}" for n, inflow in enumerate(inflows[1:], 2))
    step = f"*Heat Transfer, steady state\n*Boundary\n1, 11, 11, 0.\n*Cflux\n{loads}"
    found = solve(tmp_path, model, step, "NT")[:, 0]
    np.testing.assert_allclose(found, points @ gradient, rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["a\n*Step", "a\n", "a, b=1", "*a", "a b", "", "1a", "é", "a" * 81, 3]
)
def test_a_name_is_only_a_name(name):
    with pytest.raises(rb.InputError, match="material's name"):
        card(conductor(np.eye(2)), name)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (conductor([[1, 0.5], [-0.5, 1]]), "non-symmetric"),
        (conductor([[1e-30, 0], [0, 1e-45]]), "singular"),
        (solid(np.ones((3, 3)), EXPANSION[:3]), "singular"),
        (conductor([[1, 0], [0, np.nan]]), "not finite"),
        (conductor(np.eye(2), "stokes"), "not stokes"),
        (conductor([np.eye(2)] * 2), "one material"),
    ],
)
def test_what_has_no_card_is_refused(result, message):
    with pytest.raises(rb.InputError, match=message):
        card(result)
