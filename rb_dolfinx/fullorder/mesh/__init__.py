"""The discretization of any mesh: DOLFINx assembles each term, and PETSc holds its matrix."""
