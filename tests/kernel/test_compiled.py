"""The compiled kernel gives the NumPy kernel's numbers and errors, on problems made of arrays."""

from dataclasses import replace

import numpy as np
import pytest

import rb_dolfinx as rb
from rb_dolfinx.core.compiler import vector_lanes
from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.formulas.formula import OPERATIONS, walk
from rb_dolfinx.formulas.parser import parse, scope_of
from rb_dolfinx.formulas.weights import Guard
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.kernel.bounds import FluxBound, ResidualBound
from rb_dolfinx.kernel.compiled import library
from rb_dolfinx.kernel.compiled.packing import pack_bordered
from rb_dolfinx.kernel.compiled.problem import CompiledProblem, compiled, fastest
from rb_dolfinx.kernel.reduced import ReducedProblem

RANGES = Ranges({"a": (0, 1), "b": (-1, 2)})
EVERY_OPERATION = [
    "1 + a * sqrt(a) + abs(b) + b**2",
    "exp(b) + log(2 + a) / (2 - sin(b) * cos(a))",
    "3 + tan(a) + atan(b) * tanh(b) + (1 + a) ** b",
    "4 + min(a, b) + max(a, 0.5) * sign(b) + step(a - 0.5)",
]


def formulas(*texts):
    return [parse(text, scope_of(RANGES)) for text in texts]


def bordered(size, border, symmetric=True, blocks=1, terms=4):
    """Positive terms, whose basis functions and loads are coupled only within shuffled classes."""
    random, order = np.random.default_rng(size), size + border
    roots = random.standard_normal((terms, order, order))
    sums = roots @ roots.swapaxes(1, 2) + (0 if symmetric else 30 * (roots - roots.swapaxes(1, 2)))
    classes = random.integers(blocks, size=(terms, order))
    sums *= classes[0, :, None] == classes[0]
    sums[1:] *= (classes[1:, :, None] == 0) & (classes[1:, None] == 0)
    return BorderedSum(sums, 1e-3 * random.random((terms, order)), border, symmetric)


def problem(kind, size=9, border=2, blocks=1, error=0.0):
    primal, random = bordered(size, border, kind != "general", blocks), np.random.default_rng(1)
    if kind == "flux":
        phi = formulas("1 + a", "2 + b")
        bound = FluxBound(bordered(size + 3, border, True, blocks, 2), np.arange(size + 1) + 3)
    else:
        phi, shape = formulas("0.5 + a"), (2 - primal.symmetric, 4, 2 * size, size + border)
        residuals, errors = (
            np.triu(random.standard_normal(shape)),
            random.random(shape[:2] + shape[3:]),
        )
        bound = ResidualBound(residuals, 1e-3 * errors, 2 * np.arange(size + 1))
    return ReducedProblem(formulas(*EVERY_OPERATION), primal, phi, bound, (), error)


def points(count):
    """Random points, the first of which lie on kinks, jumps and the ends of the ranges."""
    values = np.random.default_rng(2).uniform([0, -1], [1, 2], (count, 2))
    values[:4] = [[0, 0], [0.5, 0.5], [1, 2], [0.5, -1]][:count] if count else 0
    return RANGES.check({"a": values[:, 0], "b": values[:, 1]})


def results(reduced, batch):
    return [reduced.tensor(batch), *reduced.bracket(batch), reduced.gradient(batch)]


def assert_same(reduced, batch, monkeypatch):
    expected = results(reduced, batch)
    with monkeypatch.context() as patch:
        patch.delattr(ReducedProblem, "_collect")  # NumPy must not answer in the place of C
        found = results(compiled(reduced), batch)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12 * abs(theirs).max(initial=0))


def test_the_formulas_use_every_operation():
    assert {node.op for node in walk(formulas(*EVERY_OPERATION))} >= OPERATIONS.keys()


@pytest.mark.parametrize("kind", ["flux", "residual", "general"])
@pytest.mark.parametrize(
    ("size", "border", "blocks", "error"),
    [(0, 2, 1, 0), (1, 1, 1, 0), (2, 2, 1, 0.01), (10, 3, 1, 0), (23, 7, 4, 0.01), (61, 6, 3, 0)],
)
def test_every_kind_and_size_matches_numpy(kind, size, border, blocks, error, monkeypatch):
    for count in (0, 1, 19):
        assert_same(problem(kind, size, border, blocks, error), points(count), monkeypatch)


@pytest.mark.parametrize("lanes", [2, 4])
def test_narrower_vectors_match_numpy(lanes, monkeypatch):
    monkeypatch.setattr(library, "vector_lanes", lambda: min(lanes, vector_lanes()))
    for kind in ("flux", "general"):
        assert_same(problem(kind), points(7), monkeypatch)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_units_do_not_matter(scale, monkeypatch):
    reduced = problem("flux")
    theta, phi = ([scale * f for f in weights] for weights in (reduced.theta, reduced.phi))
    assert_same(replace(reduced, theta=theta, phi=phi), points(9), monkeypatch)


def test_a_skew_matrix_is_pivoted(monkeypatch):
    terms = np.array([[[1e-14, 1, 1], [-1, 1e-14, 2], [3, 1, 9]]])
    primal = BorderedSum(terms, np.zeros((1, 3)), 1, symmetric=False)
    bound = ResidualBound(np.ones((2, 1, 1, 3)), np.zeros((2, 1, 3)), np.ones(3, int))
    reduced = ReducedProblem(formulas("1 + a"), primal, formulas("1"), bound)
    assert_same(reduced, points(5), monkeypatch)


def test_uncoupled_blocks_are_not_stored():
    whole, split = (pack_bordered(bordered(120, 6, blocks=n))[0].matrix for n in (1, 4))
    assert split.groups < 0.45 * whole.groups
    assert split.coefficient.size < 0.2 * whole.coefficient.size


def test_threads_and_strides_change_nothing(monkeypatch):
    monkeypatch.setattr(library, "_WORK_OF_A_CALL", 1)
    reduced, table = problem("flux"), np.random.default_rng(0).random((101, 3))
    strided = RANGES.check({"a": table[::-1, 0], "b": 0.25})
    plain = RANGES.check({"a": table[::-1, 0].copy(), "b": np.full(101, 0.25)})
    expected = results(compiled(reduced), plain)
    for ours, theirs in zip(results(compiled(reduced, 3), strided), expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def crossed(reduced):
    return replace(reduced, phi=[reduced.phi[0] - parse("1e4 * step(a - 0.9)", scope_of("a"))])


def with_weight(reduced, text):
    return replace(reduced, theta=[*formulas(text), *reduced.theta[1:]])


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("spoil", "method", "error"),
    [
        (lambda r: replace(r, guards=[Guard(*formulas("1 - a"), "Soft")]), "tensor", rb.InputError),
        (lambda r: with_weight(r, "1 + max(1, sqrt(0.99 - a))"), "tensor", rb.InputError),
        (lambda r: with_weight(r, "1 + step(log(0.99 - a))"), "bracket", rb.InputError),
        (lambda r: with_weight(r, "1 - 1e3 * step(a - 0.9)"), "tensor", rb.SolverError),
        (lambda r: with_weight(r, "1 + sqrt(a)"), "gradient", rb.InputError),
        (crossed, "bracket", rb.CertificateError),
    ],
)
def test_the_errors_are_the_same(spoil, method, error, threads, monkeypatch):
    monkeypatch.setattr(library, "_WORK_OF_A_CALL", 1)
    reduced, messages = spoil(problem("residual")), set()
    for kernel in (reduced, compiled(reduced, threads)):
        with pytest.raises(error) as raised:
            getattr(kernel, method)(points(250))
        messages.add(str(raised.value))
    assert len(messages) == 1


def test_the_fastest_kernel_depends_on_the_work_and_the_compiler(monkeypatch):
    reduced = problem("flux")
    assert fastest(reduced, 10) is reduced
    assert isinstance(fastest(reduced, 10**6), CompiledProblem)
    threaded = compiled(reduced, 2)
    assert fastest(threaded, 10**6) is threaded
    monkeypatch.setenv("CC", "no-such-compiler")
    assert fastest(reduced, 10**6) is reduced
