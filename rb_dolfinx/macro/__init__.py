"""The macro layer: tensors at quadrature points, the homogenized problem, and fine-scale fields."""

from rb_dolfinx import runtime as runtime  # checks the installation before DOLFINx is imported
