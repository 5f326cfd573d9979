"""The periodic cell: readers, lattice, multipoint constraint and shape maps."""
