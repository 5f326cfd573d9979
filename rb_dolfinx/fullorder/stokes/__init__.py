"""Stokes flow through a cell: Taylor–Hood elements on a mesh, and the way to the voxel solver."""
