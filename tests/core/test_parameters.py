import numpy as np
import pytest

import rb_dolfinx as rb
from rb_dolfinx.core.parameters import Ranges, has_named_values, real_array
from rb_dolfinx.formulas.parser import parse

MICRO, MU = "\u00b5", "\u03bc"


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("ends", "value"),
    [
        *(((1e-8, 1e8), value) for value in (1e-10, 0, -5e-8, 0.999999e-8, 1.000001e8)),
        ((-1e8, -1e-8), 0),
        ((0, 1e8), -1e-5),
    ],
)
def test_a_value_outside_its_range_is_refused(ends, value, scale):
    with pytest.raises(rb.InputError, match="outside its range"):
        Ranges({"k": scale * np.array(ends)}).check({"k": scale * value})


def test_round_off_at_an_end_is_forgiven():
    batch = Ranges({"k": (1e-8, 1e8), "a": (0, 1)}).check(
        {"k": [np.nextafter(1e-8, 0), np.nextafter(1e8, 1e9)], "a": 0.3 - 3 * 0.1}
    )
    assert batch.values["k"].tolist() == [1e-8, 1e8] and batch.values["a"] == 0


class Wrapped:
    """Like a quantity of pint."""

    def __init__(self, magnitude, units="GPa"):
        self.magnitude, self.units = magnitude, units

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.magnitude, dtype)


class Subclassed(np.ndarray):
    """Like a quantity of astropy."""

    unit = "GPa"


@pytest.mark.parametrize("quantity", [Wrapped(2.0), np.array(2.0).view(Subclassed)])
def test_units_are_refused_wherever_numbers_come_in(quantity):
    for use in (
        lambda: parse(quantity, {}),
        lambda: real_array([[1, 2], (3, quantity)], "A matrix"),
        lambda: Ranges({"k": (1, quantity)}),
        lambda: Ranges({"k": (1, 3)}).check({"k": quantity}),
    ):
        with pytest.raises(rb.InputError, match=r"has units \(GPa\)"):
            use()


def test_a_dimensionless_quantity_is_a_number():
    assert real_array(Wrapped(0.3, "dimensionless"), "nu") == 0.3


class Table:
    """Like a DataFrame or a Series, which are no mappings."""

    def __init__(self, **columns):
        self._columns = columns

    def keys(self):
        return np.array(list(self._columns), object)

    def __getitem__(self, name):
        return self._columns[name]


def test_tables_serve_as_mappings(paper_model):
    mu = {name: np.linspace(*ends, 3) for name, ends in reversed([*paper_model.parameters.items()])}
    records = np.rec.fromarrays(list(mu.values()), names=list(mu))
    tensor, slope = paper_model.evaluate(mu).tensor, paper_model.gradient(mu)["b1"]
    for table in (Table(**mu), records):
        assert has_named_values(table)
        np.testing.assert_array_equal(paper_model.evaluate(table).tensor, tensor)
        np.testing.assert_array_equal(paper_model.gradient(table)["b1"], slope)
    row = paper_model.evaluate(records[0]).tensor
    np.testing.assert_allclose(row, tensor[0], rtol=1e-12, atol=1e-14)
    assert not any(map(has_named_values, [None, 100, np.int64(100), np.ones((3, 5))]))
    with pytest.raises(rb.InputError, match="unknown parameter 'time'"):
        paper_model.evaluate(Table(**mu, time=0))


def test_the_micro_sign_names_a_parameter(tmp_path):
    cell = rb.Cell.from_voxels([[0, 0], [1, 1]])
    problem = rb.Conduction(cell, {0: 1, 1: f"2 * {MICRO}"}, parameters={MICRO: (1, 3)})
    rb.train(problem).save(tmp_path / "model.npz")
    model = rb.load(tmp_path / "model.npz")
    assert list(model.parameters) == [MICRO]
    for key in (MICRO, MU):  # dict(µ=2) has the second key
        assert model.evaluate({key: 2}).tensor[1, 1] == pytest.approx(2.5, rel=1e-12)
        assert model.gradient({key: 2})[MICRO][1, 1] == pytest.approx(1, rel=1e-12)
    with pytest.raises(rb.InputError, match="repeated parameter"):
        model.evaluate({MICRO: 2, MU: 3})


@pytest.mark.parametrize("names", [[MICRO, MU], ["\uff50i"], ["y\uff10"], ["\uff49f"]])
def test_names_that_python_reads_as_others_are_refused(names):
    with pytest.raises(rb.InputError, match=r"same name|cannot name"):
        Ranges(dict.fromkeys(names, (0, 1)))
