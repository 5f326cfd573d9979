"""Compiling UFL. Every form and expression of the package goes through here."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import dolfinx

from rb_dolfinx.online.program import Array


def form(comm: MPI.Comm, forms: Any) -> Any:
    """A DOLFINx form, or a list of them. Collective."""
    return dolfinx.fem.form(forms, jit_comm=comm)


def compile_form(comm: MPI.Comm, ufl_form: Any) -> Any:
    """A compiled form that has no data yet. Collective."""
    return dolfinx.fem.compile_form(comm, ufl_form)


def expression(comm: MPI.Comm, source: Any, reference: Array) -> dolfinx.fem.Expression:
    """An expression at the same reference points of every cell. Collective."""
    return dolfinx.fem.Expression(source, reference, comm=comm)
