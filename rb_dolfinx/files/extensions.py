"""The name and the parser of the format that each file extension stands for."""

from collections.abc import Callable
from pathlib import Path

from rb_dolfinx.files.abaqus.reader import read_abaqus
from rb_dolfinx.files.gmsh import read_gmsh
from rb_dolfinx.files.medit import read_medit
from rb_dolfinx.files.raw_mesh import RawMesh, Selection
from rb_dolfinx.files.through_meshio import read_binary_medit
from rb_dolfinx.files.vtk import read_vtk
from rb_dolfinx.files.xdmf.reader import read_xdmf

FORMATS: dict[str, tuple[str, Callable[[Path, Selection], RawMesh]]] = {
    ".msh": ("Gmsh", read_gmsh),
    ".xdmf": ("XDMF", read_xdmf),
    ".xmf": ("XDMF", read_xdmf),
    ".vtk": ("VTK", read_vtk),
    **{
        f".{parallel}vt{kind}": (f"VT{kind.upper()}", read_vtk)
        for parallel in ("", "p")
        for kind in "uiprs"
    },
    ".mesh": ("Medit", read_medit),
    ".meshb": ("Medit", read_binary_medit),
    ".inp": ("Abaqus", read_abaqus),
}
