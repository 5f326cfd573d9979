"""Ready-made problems, meshed without Gmsh.

`laminate`, `disc`, `sphere`, `strut_lattice`, `tpms` and `truss` share these arguments.

Args:
    physics: "conduction" or "elasticity".
    materials: The material of each phase, as for `Conduction` or `Elasticity`. By default
        "matrix" or "solid" has the conductivity 1, or E = 1 and nu = 0.3; and "inclusion" has
        the conductivity ``sigma`` or the modulus ``E``, a parameter from 0.1 to 10.
    parameters: The ranges of the materials' parameters.
    degree: The degree of the finite elements, 1 or 2.
    plane: "strain" or "stress", for 2D elasticity.
    comm: The ranks that share the cell.
"""

from rb_dolfinx import runtime as runtime  # checks the installation before DOLFINx is imported
from rb_dolfinx.library.balls import disc, sphere
from rb_dolfinx.library.lattices import tpms, truss
from rb_dolfinx.library.rectangles import laminate, rectangular_inclusion, strut_lattice
from rb_dolfinx.library.windows import window

__all__ = [
    "disc",
    "laminate",
    "rectangular_inclusion",
    "sphere",
    "strut_lattice",
    "tpms",
    "truss",
    "window",
]
