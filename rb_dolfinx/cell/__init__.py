"""The periodic cell: readers, lattice, multipoint constraint and shape maps."""

from rb_dolfinx import runtime as runtime  # checks the installation before DOLFINx is imported
