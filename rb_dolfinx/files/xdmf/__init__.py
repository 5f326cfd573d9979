"""XDMF files, with their data inline, binary or in HDF5."""
