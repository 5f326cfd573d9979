"""What must hold for every cell, and that it fails once a bound is broken on purpose.

For a longer search, set RB_EXAMPLES to the number of examples for each property.
"""

import os
from dataclasses import dataclass, replace
from itertools import pairwise

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import assert_ordered, diagonals, full_tensors
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import rb_dolfinx as rb
from rb_dolfinx.certificates import coercivity
from rb_dolfinx.certificates.flux import FluxCertificate
from rb_dolfinx.fullorder.basis import Basis
from rb_dolfinx.fullorder.mesh.fluxes import QuadratureFluxes
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.online import energies as results

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")

VOID = 9
LOOSE = {"pc_type": "jacobi", "ksp_rtol": 1e-4}


@dataclass(frozen=True)
class Case:
    """Voxels of three phases: a fixed one, one scaled by k, and one scaled by 1 + theta."""

    seed: int = 0
    physics: str = "conduction"
    shape: tuple = (6, 5)
    degree: int = 1
    holes: bool = False
    contrast: float = 10
    anisotropy: float = 1
    unit: float = 1
    certificate: str = "flux"
    solver: dict | None = None
    size: int = 12

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        labels = random.choice([0, 1, 2, VOID][: 3 + self.holes], self.shape)
        labels.flat[: 3 + self.holes] = [0, 1, 2, VOID][: 3 + self.holes]
        order = 3 if self.physics == "elasticity" else len(self.shape)
        turns = np.linalg.qr(random.normal(size=(3, order, order)))[0]
        matrices = turns * np.geomspace(self.anisotropy, 1, order) @ turns.swapaxes(1, 2)
        # One parameter spans the contrast: k about a uniform centre, or theta from far off it.
        k, drop = np.roll([self.contrast, min(self.contrast, 10.0)], self.seed).tolist()
        ranges = {"k": (1 / k, k), "theta": (1 / drop - 1, 0)}
        mu = {
            "k": k ** np.r_[-1, 1, -1, 1, random.uniform(-1, 1, 3)],
            "theta": drop ** np.r_[-1.0, -1, 0, 0, random.uniform(-1, 0, 3)] - 1,
        }
        matrices = self.unit * (matrices + matrices.swapaxes(1, 2)) / 2
        vars(self).update(labels=labels, matrices=matrices, ranges=ranges, mu=mu)

    def problem(self):
        materials = {
            phase: [[f"{entry!r} * {weight}" for entry in row] for row in matrix.tolist()]
            for phase, weight, matrix in zip(
                range(3), ["1", "k", "(1 + theta)"], self.matrices, strict=True
            )
        }
        cell = rb.Cell.from_voxels(self.labels, void=VOID if self.holes else None)
        physics = rb.Elasticity if self.physics == "elasticity" else rb.Conduction
        return physics(cell, materials, parameters=self.ranges, degree=self.degree)

    def train(self, problem):
        options = {"certificate": self.certificate, "petsc_options": self.solver}
        return rb.train(problem, tol=0, max_size=self.size, samples=20, **options)

    def reuss_and_voigt(self):
        weights = np.c_[np.ones(7), self.mu["k"], 1 + self.mu["theta"]]
        fractions = np.array([(self.labels == phase).mean() for phase in range(3)])
        compliance = np.tensordot(fractions / weights, np.linalg.inv(self.matrices), 1)
        voigt = np.tensordot(fractions * weights, self.matrices, 1)
        return np.linalg.inv(compliance) * (not self.holes), voigt


def cases(**fixed):
    def merge(discretization, **fields):
        return Case(**discretization | fields)

    plane = st.tuples(st.integers(2, 8), st.integers(2, 8))
    discretizations = st.one_of(
        st.fixed_dictionaries({"shape": plane, "degree": st.sampled_from([1, 2])}),
        st.fixed_dictionaries({"shape": plane, "physics": st.just("elasticity")}),
        st.fixed_dictionaries({"shape": st.tuples(*[st.integers(2, 4)] * 3)}),
    )
    fields = {
        "discretization": discretizations,
        "seed": st.integers(0, 10**6),
        "holes": st.booleans(),
        "contrast": st.sampled_from([1e6, 1e3, 10.0, 1.5]),
        "anisotropy": st.sampled_from([1.0, 10.0, 1e3]),
        "unit": st.sampled_from([1.0, 1e-9, 1e11]),
        "certificate": st.sampled_from(["flux", "residual"]),
        "solver": st.sampled_from([None, LOOSE, {"pc_type": "gamg"}]),
        "size": st.integers(1, 25),
    }
    return st.builds(merge, **fields | fixed)


def examples(count):
    return settings(
        max_examples=int(os.environ.get("RB_EXAMPLES", count)),
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=[HealthCheck.too_slow],
    )


def check_bracket(case):
    problem = case.problem()
    model, exact = case.train(problem), full_tensors(problem, case.mu)
    assert model.certified
    for size in range(model.size + 1):
        result = model.evaluate(case.mu, size=size)
        # A congruence keeps the order, and lets eigvalsh resolve widths that are 1e18 apart.
        ends = (result.lower, exact, result.tensor)
        powers = 2.0 ** np.round(np.log2(diagonals(result.bound)) / 2)
        assert_ordered(*(end / (powers[:, :, None] * powers[:, None]) for end in ends))


def check_nesting(case):
    """Each end moves inwards, up to the round-off of one evaluation.

    The upper end cancels against Voigt's tensor, and the lower end solves a system whose
    condition number is the contrast.
    """
    model = case.train(case.problem())
    brackets = [model.evaluate(case.mu, size=size) for size in range(model.size + 1)]
    voigt, tensor = diagonals(case.reuss_and_voigt()[1]), diagonals(brackets[-1].tensor)
    noise = (1e-13 * voigt + np.finfo(float).eps * case.contrast * tensor).max(axis=1)
    noise = noise[:, None, None] * np.eye(case.matrices.shape[1])
    for before, after in pairwise(brackets):
        assert_ordered(before.lower - noise, after.lower, after.tensor, before.tensor + noise)


def check_macro_bound(case):
    problem = case.problem()
    model = case.train(problem)
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 2)
    mu = {
        "k": lambda x: case.ranges["k"][1] ** np.sin(case.seed + 5 * x[0] - 3 * x[1]),
        "theta": lambda x: case.ranges["theta"][0] * x[0] * x[1],
    }
    zero, source = ([0, 0], [1, -2]) if case.physics == "elasticity" else (0, 1)
    data = {"dirichlet": [(lambda x: np.isclose(x[0], 0), zero)], "source": source}
    points = rb.MacroProblem.samples(mesh, mu)
    fine = rb.train(problem, tol=1e-11, samples=points)
    macro, reference = (rb.MacroProblem(m, mesh, mu, **data) for m in (model, fine))
    strain = reference.field.strain(macro.solve() - reference.solve())
    energy = ufl.inner(reference.field.tensor * strain, strain) * reference.field.dx
    error = np.sqrt(dolfinx.fem.assemble_scalar(dolfinx.fem.form(energy)))
    assert reference.max_relative_bound < 1e-6
    assert error <= macro.error_bound + reference.error_bound


@examples(70)
@given(cases())
def test_the_bracket_holds_at_every_size(case):
    check_bracket(case)


@examples(20)
@given(cases())
def test_the_tensor_lies_between_reuss_and_voigt(case):
    reuss, voigt = case.reuss_and_voigt()
    noise = 1e-13 * diagonals(voigt).max(axis=1)[:, None, None] * np.eye(voigt.shape[1])
    assert_ordered(reuss - noise, full_tensors(case.problem(), case.mu), voigt + noise)


@examples(25)
@given(cases(certificate=st.just("flux")))
def test_the_flux_bracket_never_widens_as_the_basis_grows(case):
    check_nesting(case)


@pytest.mark.filterwarnings("ignore::rb_dolfinx.ToleranceWarning")
@examples(15)
@given(
    cases(
        discretization=st.sampled_from([{}, {"physics": "elasticity"}]),
        holes=st.just(False),
        contrast=st.sampled_from([1.5, 10.0, 100.0]),
        anisotropy=st.sampled_from([1.0, 10.0]),
    )
)
def test_the_macro_bound_exceeds_the_true_error(case):
    check_macro_bound(case)


def test_a_basis_stays_orthonormal_when_each_vector_adds_little():
    basis = Basis(MPI.COMM_SELF, 200, lambda vector: vector)
    for vector in 1 / np.add.outer(np.geomspace(0.01, 100, 40), np.geomspace(0.01, 100, 200)):
        basis.extend(basis.complement(vector[None], [1e-10 * basis.norm(vector)])[0])
    assert len(basis) > 15
    assert np.abs(basis.vectors @ basis.vectors.T - np.eye(len(basis))).max() < 1e-13


def fails_when_broken(check, case, monkeypatch, *patch):
    check(case)
    monkeypatch.setattr(*patch)
    with pytest.raises((AssertionError, rb.CertificateError)):  # training may see it first
        check(case)


def test_fluxes_out_of_equilibrium_are_caught(monkeypatch):
    patch = QuadratureFluxes, "equilibrated", lambda self, values, expected: (values, 0.0)
    fails_when_broken(check_bracket, Case(solver=LOOSE, size=25), monkeypatch, *patch)


def test_too_large_a_coercivity_constant_is_caught(monkeypatch):
    case = Case(certificate="residual", contrast=1.5)
    fails_when_broken(check_bracket, case, monkeypatch, coercivity, "_MARGIN", 1.5)


def test_a_missing_allowance_for_round_off_is_caught(monkeypatch):
    grow = BorderedSum.grown

    def without_slack(matrices, column, row, slack):
        grown = grow(matrices, column, row, slack)
        grown.slack[:] = 0
        return grown

    case = Case(shape=(3, 3), size=25)
    fails_when_broken(check_bracket, case, monkeypatch, BorderedSum, "grown", without_slack)


def test_fluxes_that_are_not_nested_are_caught(monkeypatch):
    bound = FluxCertificate.bound

    def shuffled(self, counts):
        return replace(bound(self, counts), counts=np.r_[counts[-2::-1], counts[-1]])

    fails_when_broken(check_nesting, Case(), monkeypatch, FluxCertificate, "bound", shuffled)


@pytest.mark.filterwarnings("ignore::rb_dolfinx.ToleranceWarning")
def test_too_small_a_macro_bound_is_caught(monkeypatch):
    ratio = results._largest_ratio
    patch = results, "_largest_ratio", lambda top, bottom: ratio(top, bottom) / 100
    fails_when_broken(check_macro_bound, Case(size=6), monkeypatch, *patch)
