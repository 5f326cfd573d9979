"""Abaqus meshes as other programs write them: curved elements, sets and assemblies."""

import numpy as np
import pytest
from files.mesh_files import (
    bend,
    refusal,
    second_order_box,
    volumes,
    write_text,
)

from rb_dolfinx.files.readers import read_mesh

ABAQUS_SQUARE = "*Node\n10, 0., 0.\n20, 1., 0.\n** a comment\n30, 1., 1.\n40, 0., 1.\n"


@pytest.mark.parametrize(
    ("element_type", "kind"),
    [("CPS6M", "triangle6"), ("DC2D8", "quad8"), ("C3D10", "tetra10"), ("C3D20R", "hexahedron20")],
)
def test_abaqus_curved_elements_over_several_lines(tmp_path, element_type, kind):
    points, cells = second_order_box(kind)
    lines = ["*NODE", *(", ".join(map(str, [i, *x])) for i, x in enumerate(bend(points), 1))]
    lines.append(f"*ELEMENT, TYPE={element_type},\nELSET=Bulk")
    for number, cell in enumerate(cells + 1, 1):
        lines += [", ".join(map(str, [number, *cell[:5]])) + ",", ", ".join(map(str, cell[5:]))]
    data = read_mesh(write_text(tmp_path / "a.inp", "\n".join(lines)))
    assert (volumes(data), data.names) == ({1: 1.2 * 2 ** points.shape[1]}, {"Bulk": 1})


def test_abaqus_sets_as_gmsh_writes_them(tmp_path):
    write_text(tmp_path / "nodes.inc", ABAQUS_SQUARE)
    text = """*Include, input=nodes.inc
    *ELEMENT, type=T3D2, ELSET=Line1
    1, 10, 20
    *ELEMENT, type=CPS3, ELSET=Surface1
    2, 10, 20, 30
    *ELEMENT, type=CPS3, ELSET=Surface2
    3, 10, 30, 40
    *ELSET,ELSET=edge
    1,
    *ELSET,ELSET=fibre
    3,
    *ELSET,ELSET="epoxy, cured"
    surface1"""
    data = read_mesh(write_text(tmp_path / "a.inp", text))
    assert data.names == {"fibre": 1, "epoxy, cured": 2}
    assert data.points[data.cells[data.tags == 1]].tolist() == [[[0, 0], [1, 1], [0, 1]]]


def test_abaqus_assembly(tmp_path):
    def part(name, element_type, element_set):
        return f"""*Part, name={name}\n{ABAQUS_SQUARE}*Element, type={element_type}
        1, 10, 20, 30, 40
        *Elset, elset={element_set}, generate
        1, 1, 1
        *Elset, elset=Output
        1
        *Solid Section, elset={element_set.upper()}, material={name}-material
        ,
        *End Part\n"""

    text = part("A", "CPE4R", "Set-1") + part("B", "DC2D4", "Set-1")
    text += part("C", "CPS4", "_PickedSet2") + part("Unused", "CPS4", "Spare")
    text += """*Assembly, name=Assembly
    *Instance, name=A-1, part=A
    *End Instance
    *Instance, name=B-1, part=B
    1., 0., 0.
    1., 0., 0., 1., 0., 1., -90.
    *End Instance
    *Instance, name=C-1, part=C
    0., 1., 0.
    *End Instance
    *Node
    10, 7., 7., 7.
    *End Assembly
    *Element Output
    S, E"""
    data = read_mesh(write_text(tmp_path / "a.inp", text))
    assert data.names == {"A.Set-1": 1, "B.Set-1": 2, "C-material": 3}
    centres = data.points[data.cells[np.argsort(data.tags)]].mean(axis=1)
    np.testing.assert_allclose(centres, [[0.5, 0.5], [1.5, -0.5], [0.5, 1.5]], rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("*Element, type=COH2D4\n1, 10, 20, 30, 40", "COH2D4"),
        ("*Element, type=CPS4\n1, 10, 20, 30", "truncated"),
        ("*Element, type=CPS3\n1, 10, 20, 31", "node 31"),
        ("*Elgen\n1, 5", "*ELGEN"),
        ("*Include, input=more.inp", "more.inp"),
    ],
)
def test_abaqus_refusals(tmp_path, text, cause):
    assert cause in refusal(write_text(tmp_path / "a.inp", ABAQUS_SQUARE + text))
