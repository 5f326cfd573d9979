"""What the finite-element layers need from the machine: DOLFINx, MPI, PETSc and memory.

Importing this package checks the installation, and must precede any import of DOLFINx.
"""

from rb_dolfinx.runtime.requirements import require_fem

require_fem()

# These need what was just checked.
from rb_dolfinx.runtime.compat import show_warnings  # noqa: E402
from rb_dolfinx.runtime.threads import share_cores  # noqa: E402

show_warnings()
share_cores()
