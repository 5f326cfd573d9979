from dataclasses import replace

import numpy as np
import pytest
from helpers import random_points

import rb_dolfinx as rb
from rb_dolfinx.kernel.ordering import first_crossing
from rb_dolfinx.kernel.reduced import ReducedProblem
from rb_dolfinx.online.energies import Energies
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.model import parts_of
from rb_dolfinx.online.result import Result

PLANE = Kinematics("conduction", 2, np.eye(2))


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("units", [[1, 1, 1], [1e12, 1e12, 1e-12], [1e-12, 1, 1e12], [1, 0, 1]])
def test_a_crossing_off_the_diagonal_shows_in_any_units(units, count):
    def crossing(coupling):
        gap = np.eye(3)[..., None].repeat(count, axis=2)
        gap[0, 2, -1] = gap[2, 0, -1] = coupling
        scale = np.outer(units, units)[..., None]
        return first_crossing(scale * np.ones(count), 1e-6 * scale * gap)

    assert crossing(1 + 1e-6) is None
    assert crossing(1.01) == count - 1


def test_a_result_refuses_a_crossed_bracket():
    with pytest.raises(rb.CertificateError, match="lies above the tensor"):
        Energies(PLANE, np.eye(2), np.array([[1e-3, 2e-3], [2e-3, 1e-3]])).checked()


def too_stiff(reduced):
    return replace(reduced, phi=[reduced.phi[0], *(0.9 * f for f in reduced.phi[1:])])


def laminate(scale=1.0):
    cell = rb.Cell.from_voxels([[0, 0], [1, 1]])
    return rb.Conduction(cell, {0: scale, 1: "k"}, parameters={"k": (scale, 4 * scale)})


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("count", [1, 300])
def test_evaluate_refuses_a_crossed_bracket(scale, count):
    contents = parts_of(rb.train(laminate(scale)))
    model = rb.Model(replace(contents, reduced=too_stiff(contents.reduced)))
    with pytest.raises(rb.CertificateError, match="above the tensor at k="):
        model.evaluate(random_points(model.parameters, count))


def test_training_refuses_a_crossed_bracket(monkeypatch):
    bracket = ReducedProblem.bracket
    monkeypatch.setattr(ReducedProblem, "bracket", lambda r, batch: bracket(too_stiff(r), batch))
    with pytest.raises(rb.CertificateError, match="above the tensor"):
        rb.train(laminate())


@pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice", "ignore::rb_dolfinx.ToleranceWarning")
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_no_stiffness_and_no_expansion_raise_no_alarm(scale):
    cell = rb.Cell.from_voxels([[0] * 3, [1] * 3, [2] * 3], void=2)
    solids = {
        0: rb.Isotropic(E=scale, nu=0.3, alpha="a"),
        1: rb.Isotropic(E="E", nu=0.3, alpha="a"),
    }
    ranges = {"E": (1e-6 * scale, 1e6 * scale), "a": (0, 1e-5)}
    model = rb.train(rb.Elasticity(cell, solids, parameters=ranges))
    young = np.geomspace(*ranges["E"], 7)
    result = model.evaluate({"E": young, "a": [[0], [1e-5]]})
    along = (scale + young) / 3 / (1 - 0.3**2)
    assert (result.lower[..., 1, 1] <= along).all() and (along <= result.tensor[..., 1, 1]).all()
    assert result.relative_bound.max() <= 1e-4


def test_a_soft_direction_is_measured_against_itself():
    tensor = np.diag([1, 1e-12])
    soft, free = (Result(Energies(PLANE, tensor, np.diag([0, gap]))) for gap in (5e-13, 2e-12))
    assert soft.relative_bound == pytest.approx(0.5, rel=1e-14)
    assert free.relative_bound == pytest.approx(2e-12, rel=1e-14, abs=0)
