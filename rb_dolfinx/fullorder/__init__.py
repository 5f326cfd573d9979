"""From a coefficient to operators and full solves, behind the `Discretization` protocol."""

from rb_dolfinx import runtime as runtime  # checks the installation before DOLFINx is imported
