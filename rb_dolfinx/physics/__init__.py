"""Conduction and elasticity: from materials to affine terms."""

from rb_dolfinx import runtime as runtime  # checks the installation before DOLFINx is imported
