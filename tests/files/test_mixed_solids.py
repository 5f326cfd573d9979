"""Meshes of several kinds of solid become conforming meshes of tetrahedra."""

import itertools

import basix
import numpy as np
import pytest

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.elements import to_basix
from rb_dolfinx.files.raw_mesh import Block
from rb_dolfinx.files.tetrahedra import split_into_tetrahedra
from rb_dolfinx.files.topology import FACES, NODES, SERENDIPITY_COUNTS, VERTEX_COUNTS

CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in [[0, 0], [1, 0], [1, 1], [0, 1]]], float)
COMPLETE_COUNTS = {shape: len(nodes) for shape, nodes in NODES.items()}


def mixed_box(sizes):
    """[0, 3]^3 in columns of hexahedra, prisms and pyramids, with shuffled node numbers."""
    cells = []
    for origin in itertools.product(range(3), repeat=3):
        cube = CUBE + origin
        cells += [
            [("hexahedron", cube)],
            [("prism", cube[half]) for half in ([0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7])],
            [("pyramid", np.vstack([cube[f], cube.mean(axis=0)])) for f in FACES["hexahedron"]],
        ][(origin[0] + origin[1]) % 3]
    nodes = [[x[node].mean(axis=0) for node in NODES[shape][: sizes[shape]]] for shape, x in cells]
    points, numbers = np.unique(np.concatenate(nodes), axis=0, return_inverse=True)
    shuffle = np.random.default_rng(0).permutation(len(points))
    rows = np.split(np.argsort(shuffle)[numbers], np.cumsum([len(x) for x in nodes])[:-1])
    tags = {"hexahedron": 0, "prism": 1, "pyramid": 2}
    return points[shuffle], [
        Block(shape, row[None], np.array([tags[shape]]))
        for (shape, _), row in zip(cells, rows, strict=True)
    ]


def volumes(points, block):
    degree = 1 if block.nodes.shape[1] == 4 else 2
    points, cells = to_basix("tetrahedron", points, block.nodes)
    element = basix.create_element(basix.ElementFamily.P, basix.CellType.tetrahedron, degree)
    places, weights = basix.make_quadrature(basix.CellType.tetrahedron, 4)
    gradients = element.tabulate(1, places)[1:, :, :, 0]
    jacobians = np.einsum("iqn,cnj->cqij", gradients, points[cells])
    return np.bincount(block.tags, np.abs(np.linalg.det(jacobians)) @ weights)


def surface(block):
    faces = np.sort(block.nodes[:, FACES["tetrahedron"]].reshape(-1, 3), axis=1)
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    return faces[counts == 1]


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_split_conforms_and_is_periodic_on_a_skew_lattice(scale):
    lattice = scale * np.array([[1, 0, 0], [0.5, 0.8, 0], [0.1, -0.3, 2]])
    box, blocks = mixed_box(VERTEX_COUNTS)
    points, block = split_into_tetrahedra(box @ lattice, blocks)
    np.testing.assert_allclose(volumes(points, block), [9 * 1.6 * scale**3] * 3, rtol=1e-12)
    centres = box[surface(block)].sum(axis=1)
    assert len(centres) == 6 * 9 * 2
    for axis in range(3):
        low, high = (np.delete(centres[centres[:, axis] == end], axis, 1) for end in (0, 9))
        assert sorted(low.tolist()) == sorted(high.tolist())


@pytest.mark.parametrize("sizes", [SERENDIPITY_COUNTS, COMPLETE_COUNTS])
def test_curved_solids_keep_their_volume(sizes):
    points, blocks = mixed_box(sizes)
    x, y, _ = points.T.copy()
    points[:, 1] += x * y / 5 + x**2 / 7  # the Jacobian is 1 + x / 5
    np.testing.assert_allclose(
        volumes(*split_into_tetrahedra(points, blocks)), [9 * 1.3] * 3, rtol=1e-12
    )


def test_warped_hexahedra_never_fold():
    cube = Block("hexahedron", np.arange(8)[None], np.zeros(1, int))
    outcomes = set()
    for shifts in np.random.default_rng(0).uniform(-0.35, 0.35, (200, 8, 3)):
        try:
            points, block = split_into_tetrahedra(CUBE + shifts, [cube])
        except FileError as error:
            outcomes.add("too warped" in str(error) and "refused")
            continue
        corners = points[block.nodes]
        assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()
        outcomes.add(len(block.nodes))
    assert outcomes == {6, 12, "refused"}  # cones from a vertex, and from the centre


def test_triangles_across_the_cut_of_a_face_are_refused():
    points, tag = np.vstack([CUBE, [0.5, 0.5, 2]]), np.zeros(2, int)
    cube = Block("hexahedron", np.arange(8)[None], tag[:1])
    along, across = np.array([[[4, 5, 6, 8], [4, 6, 7, 8]], [[4, 5, 7, 8], [5, 6, 7, 8]]])
    _, block = split_into_tetrahedra(points, [cube, Block("tetrahedron", along, tag)])
    assert len(surface(block)) == 14
    with pytest.raises(FileError, match="does not conform"):
        split_into_tetrahedra(points, [cube, Block("tetrahedron", across, tag)])
