"""Abaqus input files: syntax, name spaces, sections, ties, and the choice of phases."""

import numpy as np
import pytest

from rb_dolfinx.core.errors import FileError, InputError
from rb_dolfinx.files.readers import read_mesh


def strip(count=2, height=1):
    """A row of unit squares, or a stack of rows."""
    across = count + 1
    nodes = [f"{i + 1}, {i % across}, {i // across}" for i in range(across * (height + 1))]
    firsts = [row * across + i + 1 for row in range(height) for i in range(count)]
    cells = [f"{k}, {n}, {n + 1}, {n + across + 1}, {n + across}" for k, n in enumerate(firsts, 1)]
    return "\n".join(["*Node", *nodes, "*Element, type=CPS4", *cells, ""])


HALVES = "*Elset, elset=_a\n1\n*Elset, elset=_b\n2\n"


@pytest.fixture
def read(tmp_path):
    def read(text, phases=None):
        path = tmp_path / "a.inp"
        path.write_text(text)
        return read_mesh(path, phases)

    return read


def centres(data):
    """The centres of each phase's cells, by name."""
    middles = data.points[data.cells].mean(axis=1).round(9)
    return {name: sorted(middles[data.tags == tag].tolist()) for name, tag in data.names.items()}


def assembly(part, *placements, rest=""):
    instances = "".join(
        f"*Instance, name=I{i}, part=P\n{placement}\n*End Instance\n"
        for i, placement in enumerate(placements, 1)
    )
    return f"*Part, name=P\n{part}*End Part\n*Assembly\n{instances}{rest}*End Assembly\n"


def test_abbreviations_blanks_and_comments_in_a_continued_keyword(read):
    text = strip(3).replace("*Element, type", "*ELEM, TY") + (
        "*els, els = A, gener\n1, 3, 2\n*El Set, elset=B\n2,\n"
        "* Solid Sect,\n** why\n mat=M,\n el set=a\n*SOLIDSECTION, ELSET=B, MATERIAL=M\n*End\n"
    )
    assert centres(read(text)) == {"A": [[0.5, 0.5], [2.5, 0.5]], "B": [[1.5, 0.5]]}


def test_a_set_takes_another_as_it_is_at_that_line(read):
    text = strip() + "*Elset, elset=_a\n1\n*Elset, elset=B\n_a\n*Elset, elset=_a\n2\n"
    assert centres(read(text)) == {"B": [[0.5, 0.5]]}


@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        ("material=M\n,", "material=M\n1.,", ["M"]),
        ("material=M, orientation=X", "material=M, orientation=Same", ["M"]),
        ("material=M, orientation=X", "material=M, orientation=Y", ["M.X", "M.Y"]),
        ("material=M, orientation=X", "material=M", ["M._a", "M._b"]),
        ("material=M, controls=C", "material=M", ["M._a", "M._b"]),
    ],
)
def test_sections_that_differ_are_different_phases(read, first, second, names):
    axes = {"X": "1., 0, 0, 0, 1, 0", "Same": "1, 0, 0, 0, 1., 0", "Y": "0, 1, 0, -1, 0, 0"}
    text = "".join(f"*Orientation, name={name}\n{line}\n" for name, line in axes.items())
    text += f"*Solid Section, elset=_a, {first}\n*Solid Section, elset=_b, {second}\n"
    data = read(strip() + HALVES + text)
    assert (list(data.names), len(set(data.tags))) == (names, len(names))


def test_an_orientation_turns_with_its_instance(read):
    part = strip(1) + "*Elset, elset=ply\n1\n*Orientation, name=O\n1, 0, 0, 0, 1, 0\n"
    part += "*Solid Section, elset=ply, material=M, orientation=O\n"
    data = read(assembly(part, "", "1, 0, 0", "0, 0, 0\n0, 0, 0, 0, 0, 1, 90"))
    assert centres(data) == {"ply.I1": [[0.5, 0.5], [1.5, 0.5]], "ply.I3": [[-0.5, 0.5]]}


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        ("1", {"A": [[0.5, 0.5]], "B": [[1.5, 0.5]]}),
        ("1, 2", {"A": [[0.5, 0.5]], "B": [[1.5, 0.5]]}),
        ("3", {"A": [[0.5, 0.5]], "B": [[1.5, 0.5]], "Assembly.A": [[2.5, 0.5]]}),
    ],
)
def test_a_part_keeps_a_set_name_that_the_assembly_reuses(read, members, expected):
    part = strip(3) + "*Elset, elset=A\n1\n*Elset, elset=B\n2\n"
    data = read(assembly(part, "", rest=f"*Elset, elset=A, instance=I1\n{members}\n"))
    assert centres(data) == expected
    assert (data.names["A"], data.names["B"]) == (1, 2)


def test_names_after_a_stray_comma_are_data(read):
    sets = "*Elset, elset=one,\nunsorted, gen\n1, 1\n*Elset, elset=A,\none\n"
    assert centres(read(strip() + sets, "A")) == {"A": [[0.5, 0.5]]}
    for options in (",", ",\nno rotation"):
        assert len(read(tie("1, 0, 0", options=options)).points) == 9


def test_choice_among_the_name_spaces(read):
    part = strip() + "*Elset, elset=A\n1\n*Elset, elset=B\n2\n"
    sets = "*Elset, elset=A\nI1.B, I2.2\n*Elset, elset=top, instance=I2\nA\n"
    text = assembly(part, "", "0, 1, 0", rest=sets)
    assert centres(read(text, ["assembly.a", "I1.A", "top"])) == {
        "assembly.a": [[1.5, 0.5], [1.5, 1.5]],
        "I1.A": [[0.5, 0.5]],
        "top": [[0.5, 1.5]],
    }
    assert "2 elements are in none of the chosen" in read(text, "P.A").notices[0]
    with pytest.raises(InputError, match=r"any of 'Assembly\.A', 'P\.A'"):
        read(text, "A")
    with pytest.raises(InputError, match=r"'C', which is no .* 'B'.* 'top'"):
        read(text, "C")
    with pytest.raises(FileError, match="same elements"):
        read(text, ["B", "Assembly.A"])


@pytest.mark.parametrize(
    ("system", "centre"),
    [
        ("", [1, 0.5]),
        ("2, 3, 0", [3, 3.5]),
        ("2, 3, 0, 2, 5, 7", [1.5, 4]),
        ("2, 3, 0, 2, 5, 0\n9, 9, 0", [2.5, 4]),
    ],
)
def test_nodes_in_a_local_system(read, system, centre):
    data = read(f"*System\n5, 5, 5\n*System\n{system}\n" + strip())
    np.testing.assert_allclose(data.points.mean(axis=0), centre, rtol=1e-14)


def tie(shift, secondary="I2.all, S4", main="I1.all, S2", kind="element", options=""):
    part = strip(1, 2) + "*Elset, elset=all\n1, 2\n*Nset, nset=every, elset=all\n"
    rest = f"*Surface, name=s, type={kind}\n{secondary}\n*Surface, name=m\n{main}\n"
    rest += f"*Nset, nset=low, instance=I2\n1, 3\n*Tie, name=T{options}\ns, m\n"
    return assembly(part, "", shift, rest=rest)


@pytest.mark.parametrize(
    ("text", "merged", "notice"),
    [
        (tie("1, 0"), 3, "merged 3"),
        (tie("1.001, 0"), 3, "up to 0.001"),
        (tie("1, 0", "I2.all", "I1.all"), 3, "merged 3"),
        (tie("1, 0", "I2.every, 1.", kind="node"), 3, "merged 3"),
        (tie("1, 0", "I2.1, S4"), 2, "merged 2"),
        (tie("1, 0", options=", tied nset=low"), 2, "merged 2"),
        (tie("1, 1"), 2, "only where"),
        (tie("1, 0", "I2.all, S2", "I1.all, S4"), 0, "'T' of s and m is not applied"),
    ],
)
def test_ties_merge_the_faces_that_they_name(read, text, merged, notice):
    data = read(text)
    assert len(data.points) == 12 - merged
    assert notice in " ".join(data.notices)


CUBE = "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021"


@pytest.mark.parametrize(("size", "merged"), [(8, 4), (20, 8)])
def test_ties_of_solids(read, size, merged):
    nodes = [f"{i}, {', '.join(node)}" for i, node in enumerate(CUBE.split()[:size], 1)]
    nodes[2] = "3, 2.1, 2, 0"  # keeps the order at 2
    cell = ", ".join(map(str, range(1, size + 1)))
    part = "\n".join(["*Node", *nodes, f"*Element, type=C3D{size}R, elset=E", f"1, {cell}", ""])
    rest = "*Surface, name=s\nI2.E, S3\n*Surface, name=m\nI1.E, S6\n*Tie, name=T\ns, m\n"
    turn = "\n0, 0, 0, 0, 0, 1, 90"
    used = [len(read(assembly(part, "", "0, 0, 0" + turn, rest=r)).points) for r in ("", rest)]
    assert used[0] - used[1] == merged + (size == 20)  # and the centre of the face
    with pytest.raises(FileError, match="do not coincide"):
        read(assembly(part, "", "0, 0, 0.5" + turn, rest=rest))


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("*Equation\n2\n1, 1, 1., 3, 1, -1.\n*MPC\nTIE, 1, 3", "Not applied: *EQUATION, *MPC."),
        ("*Contact Pair, interaction=I\na, b", "*CONTACT PAIR"),
        ("*Element, type=SPRINGA, elset=S\n9, 1, 5", "1 of type SPRINGA in set 'S'"),
        ("*Element, type=T2D2\n9, 1, 5\n*Embedded Element\n9", "*EMBEDDED ELEMENT"),
        ("*Solid Section, elset=absent, material=M", "ABSENT"),
        ("*Node\n9, 3, 0\n*Element, type=CAX3\n9, 3, 9, 6", "axisymmetric"),
    ],
)
def test_what_is_not_used_is_named(read, text, notice):
    assert notice in " ".join(read(strip() + text).notices)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (tie("1, 0.5"), "'T' of s and m joins faces whose nodes do not coincide"),
        (strip() + "*Elcopy, old set=A, element shift=9, shift nodes=9", "*ELCOPY"),
        (strip() + "*Ncop, old set=A\n1, 0, 0", "*NCOPY"),
        (strip() + "*Embedded Element\n2", "*EMBEDDED ELEMENT"),
        (strip() + "*Include, input=a.inp", "includes itself"),
        (strip() + "*Node\n9, <width>, 0", "*PARAMETER"),
        (strip() + "*EL, elset=A\n1", "could stand for"),
        (strip() + "*Element, type=CPS3, elset=A\n1, 1, 2, 4", "element 1 is defined twice"),
        (strip(4).replace("CPS4", "CPS3"), "has not 3 nodes"),
        (assembly(strip(), "").replace("part=P", "part=Q"), "'Q', which is not defined"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(FileError) as caught:
        read(text)
    assert cause in str(caught.value)
