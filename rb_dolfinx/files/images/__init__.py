"""Scans as arrays of labels, and fields on voxels as .vti files."""

from rb_dolfinx.files.images.reader import Image, read_image
from rb_dolfinx.files.images.vti import write_vti

__all__ = ["Image", "read_image", "write_vti"]
