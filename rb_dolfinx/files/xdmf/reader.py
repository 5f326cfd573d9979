"""XDMF, with its phases in a cell array (meshio), in grids of tags (DOLFINx), or as grids or sets.

meshio reads files of a single grid only, so the format is parsed here.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError, InputError
from rb_dolfinx.files.cell_arrays import has_phase_name, phase_candidates, tagged_mesh
from rb_dolfinx.files.pieces import Piece, Whole, joined, named_arrays
from rb_dolfinx.files.raw_mesh import UNTAGGED, Block, Floats, Integers, RawMesh, Selection
from rb_dolfinx.files.text import integers
from rb_dolfinx.files.xdmf.items import XdmfFile
from rb_dolfinx.files.xdmf.topology import topology_cells

Groups = dict[str, Integers]  # the cells of each grid or set, by its name


def read_xdmf(path: Path, phases: Selection) -> RawMesh:
    """Parse an XDMF file and the data files that it points to."""
    file = XdmfFile(path)
    pieces, grids = _pieces(file)
    whole = joined(pieces)
    if any(_is_series(grid) and len(grid.findall("Grid")) > 1 for grid in file.root.iter("Grid")):
        notice = "The file has several time steps. The first was read."
        whole = replace(whole, notices=[*whole.notices, notice])

    if phases is None and phase_candidates(whole.arrays):
        return tagged_mesh(whole, None)
    if phases is not None and len(phases) == 1 and phases[0] in whole.arrays:
        return tagged_mesh(whole, phases)
    grid_groups, sets = _groups(file, grids, whole)
    if phases is None:
        return _by_default_groups(whole, grid_groups, sets)
    groups = grid_groups | sets
    if not phases or any(name not in groups for name in phases):
        raise InputError(
            f"phases= must name one of its cell arrays {list(whole.arrays)} or some of its grids "
            f"and sets {list(groups)}, and it is {list(phases)}"
        )
    return _grouped_mesh(whole, {str(name): groups[str(name)] for name in phases}, [])


def _pieces(file: XdmfFile) -> tuple[list[Piece], list[list[Element]]]:
    """Return a piece for each pair of a Topology and a Geometry, and the grids that share it."""
    domains = file.children(file.root, "Domain") or [file.root]
    outermost = [grid for domain in domains for grid in file.children(domain, "Grid")]
    meshes: dict[tuple[Element, Element], list[Element]] = defaultdict(list)
    points: dict[Element, Floats] = {}
    for outer in outermost:
        earlier = list(points.values())
        for grid in _uniform_grids(file, outer):
            geometry = _part(file, grid, "Geometry")
            meshes[_part(file, grid, "Topology"), geometry].append(grid)
            if geometry in points:
                continue
            points[geometry] = own = _points(file, geometry)
            # Only a collection says that grids on different points are parts of one mesh.
            if earlier and not any(np.array_equal(own, other) for other in earlier):
                raise FileError(
                    "it holds more than one mesh; if they are parts of one, put them in a grid "
                    'with GridType="Collection"'
                )
    if not meshes:
        raise FileError("it has no grid with a Topology and a Geometry")
    pieces = [_piece(file, key[0], points[key[1]], grids) for key, grids in meshes.items()]
    return pieces, list(meshes.values())


def _uniform_grids(file: XdmfFile, grid: Element) -> Iterator[Element]:
    """Yield the grids that hold cells. Of a series in time, only the first step counts."""
    kind, inner = grid.get("GridType", "Uniform").lower(), file.children(grid, "Grid")
    if kind == "subset":
        raise FileError(f"its grid {grid.get('Name')!r} is a Subset; write it as a Set")
    if not inner and kind == "uniform":
        yield grid
    for child in inner[:1] if _is_series(grid) else inner:
        yield from _uniform_grids(file, child)


def _is_series(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


def _part(file: XdmfFile, grid: Element, tag: str) -> Element:
    """Return a grid's Topology or Geometry. One that has none shares the file's first."""
    if own := file.children(grid, tag):
        return own[0]
    if (first := file.root.find(f".//{tag}[DataItem]")) is None:
        raise FileError("it has no grid with a Topology and a Geometry")
    return first


def _points(file: XdmfFile, geometry: Element) -> Floats:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout in ("XY", "XYZ"):
        points = file.data(geometry).reshape(-1, len(layout))
    elif layout in ("X_Y", "X_Y_Z"):
        items = file.children(geometry, "DataItem")
        points = np.column_stack([file.values(item).ravel() for item in items])
    else:
        raise FileError(f"geometry type {layout} is not supported")
    return points.astype(np.float64)


def _piece(file: XdmfFile, topology: Element, points: Floats, grids: list[Element]) -> Piece:
    cells = topology_cells(file, topology)
    count = sum(len(block.rows) for block in cells)
    arrays: list[tuple[str, NDArray[Any]]] = []
    point_labels = []
    for attribute in (child for grid in grids for child in file.children(grid, "Attribute")):
        name, centre = attribute.get("Name", ""), attribute.get("Center", "Node").lower()
        if centre == "node" and has_phase_name(name):
            point_labels.append(name)
        if centre == "cell" and count:
            data = file.data(attribute)
            if data.size != count and (data.size == len(data) or data.size % count):
                raise FileError(f"cell array {name!r} has the wrong length")
            arrays.append((name, data.ravel() if data.size == count else data.reshape(count, -1)))
    return Piece(points, cells, named_arrays(arrays), point_labels)


def _groups(file: XdmfFile, meshes: list[list[Element]], whole: Whole) -> tuple[Groups, Groups]:
    """Return the grids and the sets that hold cells of the highest dimension."""
    grid_groups: Groups = {}
    sets: Groups = {}

    def add(groups: Groups, name: str, cells: Integers) -> None:
        if len(cells := cells[cells >= 0]):
            groups[name] = np.union1d(groups.get(name, cells), cells)

    for number, (grids, positions) in enumerate(zip(meshes, whole.positions, strict=True), 1):
        for grid in grids:
            add(grid_groups, grid.get("Name", f"grid {number}"), positions)
            for element in file.children(grid, "Set"):
                if element.get("SetType", element.get("Type", "")).lower() == "cell":
                    name, rows = element.get("Name", ""), integers(file.data(element)).ravel()
                    if ((rows < 0) | (rows >= len(positions))).any():
                        raise FileError(f"its set {name!r} lists a cell that is not in the grid")
                    add(sets, name, positions[rows])
    return grid_groups, sets


def _by_default_groups(whole: Whole, grids: Groups, sets: Groups) -> RawMesh:
    """Take the phases from the grids, or from sets that hold each cell once."""
    grids, sets = (
        {name: cells for name, cells in groups.items() if len(cells) < whole.size}
        for groups in (grids, sets)
    )
    listed = np.concatenate([np.empty(0, dtype=np.int64), *sets.values()])
    sets_divide = np.array_equal(np.sort(listed), np.arange(whole.size))
    if grids and sets_divide:
        raise FileError(
            f"its grids {list(grids)} or its sets {list(sets)} could be the phases; name them in "
            "phases="
        )
    notices = []
    if sets and not sets_divide:
        notices.append(f"The sets {list(sets)} are not used. To make them phases, pass phases=.")
    if groups := sets if sets_divide else grids:
        kind = "sets" if sets_divide else "grids"
        notices.append(f"The phases are the {kind} {list(groups)}. To choose, pass phases=.")
        return _grouped_mesh(whole, groups, notices)
    return tagged_mesh(replace(whole, notices=[*whole.notices, *notices]), None)


def _grouped_mesh(whole: Whole, groups: Groups, notices: list[str]) -> RawMesh:
    """Number the groups from 1, and list each cell once for each group that it is in."""
    names = {name: tag for tag, name in enumerate(groups, 1)}
    members = {names[name]: cells for name, cells in groups.items()}
    members[UNTAGGED] = np.setdiff1d(np.arange(whole.size), np.concatenate([*groups.values()]))
    blocks, start = [], 0
    for shape, nodes in whole.blocks:
        for tag, cells in members.items():
            if len(rows := cells[(start <= cells) & (cells < start + len(nodes))] - start):
                blocks.append(Block(shape, nodes[rows], np.full(len(rows), tag)))
        start += len(nodes)
    return RawMesh(whole.points, blocks, names, [*whole.notices, *notices])
