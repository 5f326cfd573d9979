"""A model as C source, for programs without Python."""
