"""Which array or groups of a mesh file give the phases."""

import struct

import numpy as np
import pytest
from files.mesh_files import (
    SQUARE,
    refusal,
    volumes,
    write,
    write_strip,
)

from rb_dolfinx.core.errors import InputError
from rb_dolfinx.files.readers import read_mesh


def write_arrays(folder, arrays):
    cells = {"triangle": [[0, 1, 2], [0, 2, 3]]}
    return write(folder / "a.vtu", SQUARE, cells, {name: [a] for name, a in arrays.items()})


@pytest.mark.parametrize(
    ("arrays", "tags", "notice"),
    [
        ({}, [0, 0], ""),
        ({"MaterialIDs": [3.0, 4.0], "colour": [1, 2]}, [3, 4], ""),
        ({"region": [1, 2], "Phase": [5, 6]}, [5, 6], ""),
        ({"grain": [7, 8], "quality": [0.5, 0.9]}, [7, 8], "'grain'"),
        ({"gmsh:geometrical": [1, 2]}, [0, 0], "one phase"),
    ],
)
def test_choice_of_the_phase_array(tmp_path, arrays, tags, notice):
    data = read_mesh(write_arrays(tmp_path, arrays))
    assert data.tags.tolist() == tags
    assert notice in data.notices[0] if notice else not data.notices


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"a": [1, 2], "b": [2, 2]}, "['a', 'b']"),
        ({"material": [1, 2], "region": [2, 2]}, "['material', 'region']"),
        ({"phase": [1, 1.5]}, "not integers"),
    ],
)
def test_unclear_phase_arrays(tmp_path, arrays, cause):
    assert cause in refusal(write_arrays(tmp_path, arrays))


def write_gmsh41(folder, groups, binary=False):
    """Three triangles of areas 1/2, 1/2 and 1, each a surface that is in the given groups."""

    def pack(layout, *values):
        text = " ".join(map(str, values)).encode() + b"\n"
        return struct.pack("<" + layout, *values) if binary else text

    entities = pack("4Q", 0, 1, 3, 0) + pack("i6dQiQ", 1, *[0] * 6, 1, 1, 0)
    nodes = pack("4Q", 1, 5, 10, 50) + pack("3iQ", 2, 1, 1, 5) + pack("5Q", 50, 10, 20, 30, 40)
    nodes += b"".join(pack("5d", x, y, 0, 0.5, 0.5) for x, y in [[3, 0], *SQUARE])
    elements = pack("4Q", 4, 4, 1, 4) + pack("3iQ", 1, 1, 1, 1) + pack("3Q", 4, 10, 20)
    triangles = [(10, 20, 30), (10, 30, 40), (20, 50, 30)]
    for entity, (tags, triangle) in enumerate(zip(groups, triangles, strict=True), 1):
        entities += pack(f"i6dQ{len(tags)}iQ", entity, *[0] * 6, len(tags), *tags, 0)
        elements += pack("3iQ", 2, entity, 2, 1) + pack("4Q", entity, *triangle)
    sections = {
        b"MeshFormat": b"4.1 1 8\n\1\0\0\0" if binary else b"4.1 0 8",
        b"PhysicalNames": '4\n2 1 "résine"\n2 2 "a b"\n2 9 "all"\n1 1 "a b"'.encode(),
        b"Entities": entities,
        b"Nodes": nodes,
        b"Elements": elements,
    }
    path = folder / "a.msh"
    path.write_bytes(b"".join(b"$%s\n%s\n$End%s\n" % (k, v, k) for k, v in sections.items()))
    return path


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("groups", "expected", "names", "notice"),
    [
        ([[1], [-1], [2]], {1: 1, 2: 1}, {"résine": 1, "a b": 2}, ""),
        ([[9, 1], [9, 2], [9, 2]], {1: 0.5, 2: 1.5}, {"résine": 1, "a b": 2}, "'all' contains"),
        ([[7], [], []], {7: 0.5, 0: 1.5}, {}, "2 elements have no tag"),
        ([[], [], []], {0: 2}, {}, "one phase"),
    ],
)
def test_gmsh_physical_groups(tmp_path, binary, groups, expected, names, notice):
    data = read_mesh(write_gmsh41(tmp_path, groups, binary))
    assert (volumes(data), data.names) == (expected, names)
    assert notice in data.notices[0] if notice else not data.notices


@pytest.mark.parametrize("groups", [[[1], [1, 2], [2]], [[1, 2], [1, 2], [9]]])
def test_groups_that_overlap_without_nesting(tmp_path, groups):
    assert "'résine' and 'a b' share" in refusal(write_gmsh41(tmp_path, groups))


@pytest.mark.parametrize(
    ("phases", "expected", "notice"),
    [
        (["résine", np.int32(2)], {1: 0.5, 2: 1.5}, ""),
        (np.array(["all"]), {9: 2}, ""),
        (2, {0: 0.5, 2: 1.5}, "1 elements are in none of the chosen"),
    ],
)
def test_chosen_groups(tmp_path, phases, expected, notice):
    data = read_mesh(write_gmsh41(tmp_path, [[9, 1, 5], [9, 2, 5], [9, 2]]), phases)
    assert volumes(data) == expected
    assert notice in data.notices[0] if notice else not data.notices


def test_chosen_references(tmp_path):
    path = write_strip(tmp_path, "text.mesh")
    assert volumes(read_mesh(path, [2])) == {0: 1, 2: 2}
    with pytest.raises(InputError, match=r"'a', which is no element reference. The file has 1, 2"):
        read_mesh(path, "a")


@pytest.mark.parametrize("phases", [[], True, 1.5, {"all": 1}, {1, 2}, [1, 1], [[1]], b"all"])
def test_malformed_choices(tmp_path, phases):
    with pytest.raises(InputError, match=r"phases (must be|names something twice)"):
        read_mesh(write_gmsh41(tmp_path, [[1], [2], [9]]), phases)
