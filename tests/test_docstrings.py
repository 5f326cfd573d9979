"""Every public name is documented in full, and every example in a docstring runs."""

import ast
import doctest
import inspect
import re
import textwrap

from mpi4py import MPI

import dolfinx
import pytest

import rb_dolfinx as rb
from rb_dolfinx import library, plot
from rb_dolfinx.fullorder.problem import Problem, Solution
from rb_dolfinx.macro.localization import LocalFields
from rb_dolfinx.macro.reconstruction import Reconstruction

RETURNED = [rb.Model, rb.Result, Problem, Solution, LocalFields, Reconstruction]
WITH_EXAMPLE = {
    *("Cell", "Breakpoints", "Conduction", "Elasticity", "Problem.solve", "laminate"),
    *("train", "load", "Model.evaluate", "Model.gradient", "Result"),
    *("EffectiveField", "MacroProblem", "localize", "reconstruct"),
}


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("rb_dolfinx")


def public_names():
    """The functions, classes, methods and properties that a user meets, by qualified name."""
    offered = [getattr(module, name) for module in (rb, library, plot) for name in module.__all__]
    found = {}
    for thing in filter(is_ours, [*offered, *RETURNED]):
        found[thing.__qualname__] = thing
        for name in dir(thing) if inspect.isclass(thing) else ():
            member = inspect.getattr_static(thing, name)
            member = getattr(member, "__func__", member)
            function = getattr(member, "fget", getattr(member, "func", member))
            if (
                (name == "__call__" or not name.startswith("_"))
                and inspect.isfunction(function)
                and is_ours(function)
            ):
                found[function.__qualname__] = member
    return found


def section(text, title):
    """The indented lines under a title, or nothing."""
    match = re.search(rf"^{title}:\n((?: +.*\n|\n)+)", text + "\n", re.MULTILINE)
    return match[1] if match else ""


def own_statements(node):
    """The nodes of a function's body, without those of the functions that it defines."""
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.FunctionDef | ast.Lambda):
            yield child
            yield from own_statements(child)


def omissions(thing):
    """What the docstring of a function, class or property leaves out."""
    text = inspect.getdoc(thing) or ""
    if not text:
        return ["a docstring"]
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return []
    missing = [] if "ollective" in text else ["whether it is collective"]
    if thing in RETURNED:  # Users do not construct these.
        return missing
    arguments = section(text, "Args") + (
        section(text, "Attributes") if inspect.isclass(thing) else ""
    )
    described = re.findall(
        r"\w+", " ".join(re.findall(r"^    (\S[^:\n]*):", arguments, re.MULTILINE))
    )
    parameters = [
        name for name in inspect.signature(thing).parameters if name != "self" and name != "cls"
    ]
    missing += [
        f"Args: {name}" for name in parameters if name not in described and not name.startswith("_")
    ]
    if inspect.isfunction(thing):
        body = list(own_statements(ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]))
        if any(isinstance(node, ast.Return) and node.value for node in body) and not section(
            text, "Returns"
        ):
            missing.append("Returns")
        if any(isinstance(node, ast.Raise) and node.exc for node in body) and not section(
            text, "Raises"
        ):
            missing.append("Raises")
    return missing


PUBLIC = public_names()
EXAMPLES = WITH_EXAMPLE | {name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_is_complete(name):
    assert not omissions(PUBLIC[name])


def test_omissions_are_found():
    def halve(value, exact):
        """Halve a number.

        Args:
            value: The number, which is exact.
        """
        if exact and value % 2:
            raise ValueError(value)
        return value / 2

    assert omissions(halve) == ["whether it is collective", "Args: exact", "Returns", "Raises"]


@pytest.mark.parametrize("name", sorted(EXAMPLES))
def test_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"rb": rb, "dolfinx": dolfinx, "MPI": MPI}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, scope, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted
    assert not outcome.failed
