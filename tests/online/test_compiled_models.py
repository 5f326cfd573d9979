"""Compiled and exported models, from Python, C and Fortran."""

import copy
import ctypes
import pickle
import re
import shutil
import subprocess
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import random_points

import rb_dolfinx as rb
from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.formulas.parser import parse, scope_of
from rb_dolfinx.formulas.weights import Guard
from rb_dolfinx.kernel.reduced import ReducedProblem
from rb_dolfinx.online.model import fastest_model, parts_of

ROOT = Path(__file__).parents[2]
RELEASED = ["false-bracket", "hall", "interpolated", "shaped", "thermal"]
KINDS = [*RELEASED, "fixed", "kinked"]
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]


@cache
def model_of(kind):
    if kind in RELEASED:
        with warnings.catch_warnings(action="ignore", category=rb.Notice):
            return rb.load(ROOT / "tests" / "data" / f"model-v1-{kind}.npz")
    cell = rb.Cell.from_voxels(np.pad(np.ones((2, 1), int), 1))
    if kind == "fixed":
        return rb.train(rb.Conduction(cell, {0: 1, 1: 5}))
    materials, ranges = {0: "1 + ν * sqrt(ν)", 1: "2 + abs(b)"}, {"ν": (0, 4), "b": (-1, 0)}
    return rb.train(rb.Conduction(cell, materials, parameters=ranges), certificate="residual")


def sample(model):
    """Random points, and two corners of the range."""
    mu = random_points(model.parameters, 9)
    return {name: np.r_[mu[name], ends] for name, ends in model.parameters.items()}


def outcome(function, *args, **options):
    try:
        return function(*args, **options)
    except rb.Error as error:
        return f"{type(error).__name__}: {error}"


def assert_same(found, expected, scale):
    assert np.shape(found) == np.shape(expected)
    if isinstance(expected, str):
        assert found == expected
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12 * scale)


def assert_same_bounds(found, expected, scale):
    """A bound is the root of a product of two gaps, and it is the gaps that agree to round-off."""
    assert_same(found**2, expected**2, 2 * scale * (expected.max() + 1e-12 * scale))


def assert_same_results(found, expected):
    assert found.certified == expected.certified
    scale = abs(expected.tensor).max()
    for name in ("tensor", "lower", "thermal_stress", "bound", "thermal_stress_bound"):
        ours, theirs = (outcome(getattr, result, name) for result in (found, expected))
        is_bound = name.endswith("bound") and not isinstance(theirs, str)
        (assert_same_bounds if is_bound else assert_same)(ours, theirs, scale)
    assert_same(outcome(found.tortuosity), outcome(expected.tortuosity), 1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_compiled_model_gives_the_same_results(kind, monkeypatch):
    model, mu = model_of(kind), sample(model_of(kind))
    fast, one = model.compiled(), {name: float(values[0]) for name, values in mu.items()}
    grid = {name: values[:6].reshape(2, 3) for name, values in mu.items()}
    cases = [(at, {"bounds": bounds}) for at in (mu, one, grid) for bounds in (True, False)]
    cases += [(at, {"size": size}) for at in (mu, one) for size in (0, model.size // 2)]
    expected, slopes = [model.evaluate(at, **options) for at, options in cases], model.gradient(mu)
    monkeypatch.delattr(ReducedProblem, "_collect")  # NumPy must not answer in the place of C
    for (at, options), result in zip(cases, expected, strict=True):
        assert_same_results(fast.evaluate(at, **options), result)
    for name, slope in fast.gradient(mu).items():
        assert_same(slope, slopes[name], abs(slopes[name]).max())
    assert repr(fast) == repr(model)


@pytest.mark.parametrize(
    "change",
    [
        *({"ν": value} for value in (5.0, -1e-13, np.nan, np.inf, True, "1", None, 1j, 10**400)),
        {"other": 1.0},
    ],
)
def test_one_point_is_refused_alike(change):
    model, mu = model_of("kinked"), {"ν": 1.0, "b": -0.5} | change
    expected = outcome(model.evaluate, mu)
    assert expected.startswith("InputError")
    assert outcome(model.compiled().evaluate, mu) == expected


def test_plain_numbers_take_the_short_way(monkeypatch):
    model = model_of("kinked")
    fast, expected = model.compiled(), model.evaluate({"ν": 4.0, "b": -1.0})
    with monkeypatch.context() as patch:
        patch.delattr(Ranges, "check")
        first = fast.evaluate({"b": -1, "ν": np.float64(4 + 1e-12)})
        fast.evaluate({"ν": 1.0, "b": 0.0})  # must not write over the first result
    assert_same_results(first, expected)


@pytest.mark.parametrize("ends", [(0, 3), (-2e9, 0), (1e-9, 5e-9), (0, 0)])
def test_c_accepts_the_values_that_python_does(ends):
    ranges = Ranges({"a": ends})
    least, _, _, greatest = ranges.limits()[0]
    assert tuple(ranges.check({"a": [least, greatest]}).values["a"]) == ends
    for beyond in np.nextafter([least, greatest], [-np.inf, np.inf]):
        with pytest.raises(rb.InputError, match="outside its range"):
            ranges.check({"a": beyond})


def test_a_compiled_model_is_pickled_copied_and_saved(tmp_path):
    fast, mu = model_of("kinked").compiled(threads=2), {"ν": 0.0, "b": -0.5}
    expected, _ = fast.evaluate(mu), fast.gradient(mu)
    fast.save(tmp_path / "model.npz")
    twins = [pickle.loads(pickle.dumps(fast)), copy.deepcopy(fast)]
    assert [parts_of(twin).reduced.threads for twin in twins] == [2, 2]
    for twin in (*twins, rb.load(tmp_path / "model.npz")):
        assert_same_results(twin.evaluate(mu), expected)
    assert_same_results(pickle.loads(pickle.dumps(expected)), expected)


def test_compiling_needs_a_compiler_and_exporting_does_not(tmp_path, monkeypatch):
    model = model_of("thermal")
    with pytest.raises(rb.InputError, match="threads must be a whole number"):
        model.compiled(threads=0)
    assert fastest_model(model, 10**7) is not model
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(rb.SetupError, match="needs a C compiler"):
        model.compiled()
    assert fastest_model(model, 10**7) is model
    model.export(tmp_path / "cell.c")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["cell.c", "cell.h"]


def test_a_misleading_name_is_pointed_out(tmp_path):
    model = model_of("thermal")
    with pytest.warns(rb.Notice, match=r"model\.export.*result\.card.*field\.export"):
        model.save(tmp_path / "part.INP")
    assert rb.load(tmp_path / "part.INP").size == model.size
    with pytest.raises(rb.InputError, match=r"must end in \.c"):
        model.export(tmp_path / "part.inp")
    with pytest.raises(rb.FileError, match="Cannot write"):
        model.export(tmp_path / "missing" / "cell.c")


def run(*command, cwd):
    if "/" not in command[0] and not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Exported:
    def __init__(self, model, folder, compiler="gcc", level="-O0", stem="cell", prefix="cell"):
        model.export(folder / f"{stem}.c")
        options = [*STRICT, level, "-fPIC", "-shared", "-o", "cell.so"]
        run(compiler, *options, f"./{stem}.c", "-lm", cwd=folder)
        self.library, self.prefix = ctypes.CDLL(str(folder / "cell.so")), prefix

    def __call__(self, name, table, *shapes):
        """The status, and an array for each shape. None stands for a null pointer."""
        arrays = [shape and np.full((len(table), *shape), np.nan) for shape in shapes]
        function = getattr(self.library, f"{self.prefix}_{name}")
        function.restype = ctypes.c_long
        pointers = [None if a is None else a.ctypes for a in (np.array(table, order="C"), *arrays)]
        return function(ctypes.c_long(len(table)), *pointers), *arrays


@pytest.mark.parametrize(
    ("kind", "compiler", "level"),
    [
        *((kind, "gcc", "-O0") for kind in KINDS),
        *(("thermal", "gcc", "-O2"), ("hall", "gcc", "-O3"), ("fixed", "gcc", "-O2")),
        *(("shaped", compiler, "-march=native") for compiler in ("gcc", "clang")),
        *(("thermal", "clang", "-O2"), ("hall", "clang", "-O0"), ("fixed", "clang", "-O0")),
    ],
)
def test_an_exported_model_gives_the_same_results(kind, compiler, level, tmp_path):
    model, mu = model_of(kind), sample(model_of(kind))
    call, result = Exported(model, tmp_path, compiler, level), model.evaluate(mu)
    table = np.transpose([*mu.values()]) if mu else np.empty((1, 0))
    square, scale = result.tensor.shape[-2:], abs(result.tensor).max()
    functions = [("evaluate", square, "tensor", "lower"), ("bound", square, "tensor", "bound")]
    if kind == "thermal":
        functions.append(("thermal_stress", square[:1], "thermal_stress", "thermal_stress_bound"))
    for name, shape, value, optional in functions:
        status, alone, _ = call(name, table, shape, None)
        assert status == 0
        assert_same(alone, getattr(result, value).reshape(alone.shape), scale)
        status, both, extra = call(name, table, shape, shape)
        expected = outcome(getattr, result, optional)
        assert status == isinstance(expected, str)
        if not status:
            assert_same(both, alone, scale)
            compare = assert_same if optional == "lower" else assert_same_bounds
            compare(extra, expected.reshape(extra.shape), scale)
    status, gradient = call("gradient", table, (len(mu), *square))
    assert status == 0
    for index, slope in enumerate(model.gradient(mu).values()):
        assert_same(gradient[:, index], slope, abs(slope).max())


def test_the_first_refused_point_is_named_and_texts_stay_text(tmp_path):
    parts, message = parts_of(model_of("kinked")), '*/ #error "??/\n#error $work \\\n/* \0\u202e'
    guard = Guard(parse("abs(ν - 2)", scope_of(["ν"])), message)
    reduced = replace(parts.reduced, guards=[guard])
    model = rb.Model(
        replace(parts, reduced=reduced, kinematics=replace(parts.kinematics, name=message))
    )
    call = Exported(model, tmp_path, stem='2 "é"; x', prefix="model_2______x")
    for refused in (2, 4.1, -1e-12, np.nan):
        status, tensor, _ = call("evaluate", [[4 + 1e-12, 0], [refused, 0], [1, 0]], (2, 2), None)
        assert status == 2
        assert_same(tensor[0], model.evaluate({"ν": 4, "b": 0}).tensor, 1)
        assert np.isnan(tensor[1:]).all()


def test_numbers_that_are_not_finite_are_exported_as_c(tmp_path):
    parts, widest = parts_of(model_of("kinked")), np.finfo(float).max
    # The margins of these ranges overflow.
    model = rb.Model(replace(parts, ranges=Ranges({"ν": (0, widest), "b": (-widest, 0)})))
    with np.errstate(over="ignore"):
        status, tensor, _ = Exported(model, tmp_path)("evaluate", [[1.0, -0.5]], (2, 2), None)
    assert status == 0
    assert_same(tensor[0], model.evaluate({"ν": 1, "b": -0.5}).tensor, 1)

    guard = Guard(parse("1 + ν", scope_of(["ν"])), ["a file's message", "that is no text"])
    reduced = replace(parts.reduced, interpolation_error=np.nan, guards=[guard])
    (folder := tmp_path / "damaged").mkdir()
    call = Exported(rb.Model(replace(parts, reduced=reduced)), folder, "clang")
    assert call("evaluate", [[1.0, -0.5]], (2, 2), None)[0] == 1


def test_exported_code_has_no_state_and_needs_only_libm(tmp_path):
    model_of("thermal").export(tmp_path / "cell.c")
    run("gcc", "-fno-pic", "-fno-stack-protector", "-c", "cell.c", cwd=tmp_path)
    symbols = [line.split()[-2:] for line in run("nm", "cell.o", cwd=tmp_path).splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtrU")
    libm = {"pow", "sqrt", "exp", "log", "sin", "cos", "tan", "atan", "tanh"}
    assert {name for kind, name in symbols if kind == "U"} <= libm
    assert all(name.startswith("cell_") for kind, name in symbols if kind == "T")
    for flag in ("-ffast-math", "-funsafe-math-optimizations"):
        with pytest.raises(AssertionError, match="without fast-math"):
            run("gcc", flag, "-fsyntax-only", "cell.c", cwd=tmp_path)


@pytest.mark.parametrize("kind", ["thermal", "hall", "kinked"])
def test_exported_code_stays_within_its_arrays(kind, tmp_path):
    model = model_of(kind)
    model.export(tmp_path / "cell.c")
    corner = ", ".join(repr(low) for low, _ in model.parameters.values())
    (tmp_path / "main.c").write_text(f"""#include "cell.h"
        int main(void) {{
            double mu[] = {{{corner}}}, a[CELL_ROWS * CELL_ROWS], b[CELL_ROWS * CELL_ROWS];
            double slopes[CELL_PARAMETERS * CELL_ROWS * CELL_ROWS];
            return cell_bound(1, mu, a, b) || cell_gradient(1, mu, slopes);
        }}
        const char *__asan_default_options(void) {{ return "detect_leaks=0"; }}""")
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover"]
    run("gcc", *checks, "main.c", "cell.c", "-lm", "-o", "main", cwd=tmp_path)
    assert run("./main", cwd=tmp_path) == ""


@pytest.mark.parametrize(
    ("name", "language", "compiler", "file"),
    [("other-solver.md", "c", "gcc", "main.c"), ("export.md", "fortran", "gfortran", "main.f90")],
)
def test_the_programs_of_the_manual_run(name, language, compiler, file, tmp_path):
    page = (ROOT / "docs" / name).read_text()
    (tmp_path / file).write_text(re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1])
    rb.train(rb.library.laminate()).export(tmp_path / "cell.c")
    run("gcc", *STRICT, "-c", "cell.c", cwd=tmp_path)
    run(compiler, "-Wall", "-Werror", file, "cell.o", "-lm", "-o", "main", cwd=tmp_path)
    assert run("./main", cwd=tmp_path).split() == ["1.500000"] * 2  # 2 sigma / (1 + sigma)
