"""The offline half of each lower bound, behind the `Certificate` protocol."""

from rb_dolfinx import runtime as runtime  # checks the installation before DOLFINx is imported
