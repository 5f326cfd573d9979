"""From a problem to a model: interpolation, the greedy, its checks and its checkpoints."""

from rb_dolfinx import runtime as runtime  # checks the installation before DOLFINx is imported
