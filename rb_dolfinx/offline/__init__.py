"""The offline layer: matrices for each term, full solves, certificates and the greedy."""

from rb_dolfinx import runtime as runtime  # checks the installation before DOLFINx is imported
