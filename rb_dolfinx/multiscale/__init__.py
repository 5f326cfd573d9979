"""The multiscale finite-element method: a local problem in each element of a coarse mesh."""

from rb_dolfinx import runtime as runtime  # checks the installation before DOLFINx is imported
