"""VTK's legacy and XML files, as meshes or as images."""

from pathlib import Path

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.cell_arrays import tagged_mesh
from rb_dolfinx.files.pieces import joined
from rb_dolfinx.files.raw_mesh import RawMesh, Selection
from rb_dolfinx.files.text import read_content
from rb_dolfinx.files.vtk.datasets import Dataset
from rb_dolfinx.files.vtk.image import Image, Voxels
from rb_dolfinx.files.vtk.legacy import parse_legacy
from rb_dolfinx.files.vtk.xml_datasets import parse_xml


def read_vtk(path: Path, phases: Selection) -> RawMesh:
    """Parse a VTK file of any kind as a mesh."""
    data = _parse(path)
    pieces = [data.piece(phases)] if isinstance(data, Image) else [part.piece() for part in data]
    return tagged_mesh(joined(pieces), phases)


def read_vtk_image(path: Path, array: str | None = None) -> Voxels:
    """Parse a .vti or STRUCTURED_POINTS file without building a mesh.

    Args:
        path: The file.
        array: The array to take. By default it is the only one, or the one with the phases.
    """
    if not isinstance(image := _parse(path), Image):
        raise FileError("it holds a mesh, not an image")
    return image.voxels(array)


def _parse(path: Path) -> Image | list[Dataset]:
    content = read_content(path)
    return parse_xml(content, path.parent) if content.startswith(b"<") else parse_legacy(content)
