"""Readers and writers of meshes and fields, as plain arrays. Serial, and without DOLFINx."""
