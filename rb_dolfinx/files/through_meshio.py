"""Binary Medit, the one format that meshio parses."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.cell_arrays import tagged_mesh
from rb_dolfinx.files.optional import optional_module
from rb_dolfinx.files.pieces import Piece, in_sequence, joined
from rb_dolfinx.files.raw_mesh import DIMENSIONS, RawMesh, Selection
from rb_dolfinx.files.selection import with_chosen_groups
from rb_dolfinx.files.text import integers

_SHAPES = {"vertex": "point", "quad": "quadrilateral", "tetra": "tetrahedron", "wedge": "prism"}


def read_binary_medit(path: Path, phases: Selection) -> RawMesh:
    """Parse a binary Medit file."""
    meshio = optional_module("meshio", "Reading a binary Medit file")
    # meshio needs the extension in lower case, and prints what it skips.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        copy = Path(folder, "mesh.meshb")
        copy.write_bytes(path.read_bytes())
        mesh = meshio.medit.read(str(copy))
    cells = in_sequence((_shape(block.type), integers(block.data)) for block in mesh.cells)
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts}
    whole = joined([Piece(mesh.points.astype(np.float64), cells, arrays)])
    return with_chosen_groups(tagged_mesh(whole, None), phases, "element reference")


def _shape(meshio_type: str) -> str:
    family = meshio_type.rstrip("0123456789")
    if (shape := _SHAPES.get(family, family)) not in DIMENSIONS:
        raise FileError(f"cells of type {meshio_type} are not supported")
    return shape
