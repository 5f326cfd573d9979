"""What VTK's XML files and XDMF share: their text, and the further files that they name."""

import re
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element, fromstring

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.text import decode


def xml_root(content: bytes) -> Element:
    """Parse XML, whose declared encoding is often not the one that an editor saved it in."""
    return fromstring(re.sub(r"^<\?xml.*?\?>", "", decode(content)))


def data_file(folder: Path, name: str) -> Path:
    """Find a file that one in `folder` names: where it says, or else beside it.

    meshio, for one, records a path from the folder that it was run in.
    """
    recorded = PureWindowsPath(name)  # takes either kind of slash
    for file in (folder / name, folder / recorded.as_posix(), folder / recorded.name):
        if file.is_file():
            return file
    raise FileError(f"its data file {folder / name} is missing")
