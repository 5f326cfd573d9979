"""What the finite-element layers need from the machine: DOLFINx, MPI, PETSc and memory.

Importing this package checks the installation, and must precede any import of DOLFINx.
"""

from rb_dolfinx.runtime.requirements import require_fem

require_fem()

from rb_dolfinx.runtime.threads import share_cores  # noqa: E402  (needs what was just checked)

share_cores()
