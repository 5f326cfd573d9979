"""Lattices of varying density: minimal surfaces and trusses."""

from __future__ import annotations

import math
from collections.abc import Collection

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Ranges, require_whole
from rb_dolfinx.library import solids
from rb_dolfinx.library.common import Materials, shaped_problem
from rb_dolfinx.library.nets import NETS
from rb_dolfinx.library.remeshing import remeshed_by_n
from rb_dolfinx.library.thickening import thickening
from rb_dolfinx.physics.base import Parameters
from rb_dolfinx.physics.conduction import Conduction
from rb_dolfinx.physics.elasticity import Elasticity

_SHEETS = {"gyroid": solids.gyroid, "primitive": solids.primitive, "diamond": solids.diamond}
_SKELETONS = _SHEETS | {"primitive": solids.connected_primitive}
# Beyond these densities the struts pinch off, or the mesh's rays come close to crossing.
_LIMITS = {
    "sheet gyroid": (0.01, 0.5),
    "sheet primitive": (0.01, 0.45),
    "sheet diamond": (0.01, 0.5),
    "skeletal gyroid": (0.05, 0.5),
    "skeletal primitive": (0.05, 0.5),
    "skeletal diamond": (0.1, 0.5),
    "octet truss": (0.01, 0.5),
    "bcc truss": (0.01, 0.5),
}
# The side of a skeleton's core, in units of its radius.
_CORE = 0.55
# A truss's stress is singular in its creases. By this power, its elements shrink towards the joints
# and towards the surface.
_CREASE_GRADING = 2.3


@remeshed_by_n
def tpms(
    physics: str = "conduction",
    *,
    surface: str = "gyroid",
    kind: str = "sheet",
    density: tuple[float, float] = (0.1, 0.4),
    n: int = 3,
    degree: int = 2,
    materials: Materials | None = None,
    parameters: Parameters | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Conduction | Elasticity:
    """A lattice on a triply periodic minimal surface g = 0, whose cubic cell has side 1.

    The solid is |g| < t for a sheet and g > t for a skeleton, where t gives the solid fraction
    ``density``. The skeletal primitive adds a harmonic to g, without which it would fall apart
    below a density of 0.21. The mesh covers one primitive period, which need not be the cube.

    The bracket is estimated, not certified, and leaves out the mesh's error. For densities of 0.1
    to 0.4, the default mesh's moduli are within 2% for a sheet, where ``n=4`` gives 1%, and within
    1% for a skeleton. Its conductivity is within 0.5%. Collective.

    Args:
        physics: "conduction" or "elasticity".
        surface: "gyroid", "primitive" or "diamond". docs/physics.md has their functions g.
        kind: "sheet" or "skeletal".
        density: The range of the parameter ``density``. A sheet allows 0.01 to 0.5 (primitive:
            to 0.45), and a skeleton 0.05 to 0.5 (diamond: from 0.1).
        n: The number of elements along half a strut or channel, at least 2.
        degree: The degree of the finite elements. The errors above are those of 2.
        materials: The material of the phase "solid"; `library` gives the default.
        parameters: The ranges of the material's parameters.
        comm: The ranks that share the cell.

    Returns:
        The problem, to solve or to train.

    Raises:
        InputError: An argument is invalid, or the density is outside its limits.
    """
    _require_choice("surface", surface, _SHEETS)
    _require_choice("kind", kind, ("sheet", "skeletal"))
    require_whole("n", n, 2)
    ends, net = _density_range(density, f"{kind} {surface}"), NETS[surface]
    if kind == "sheet":
        rays = solids.sheet_rays(net, _SHEETS[surface], n, math.ceil(n / 3))
        family = solids.Sublevels(lambda y: np.abs(_SHEETS[surface](y)))
    else:
        # The diamond's elements are shortest in its thin necks.
        heights = 1 - np.linspace(1, 0, n + 1) ** (1.5 if surface == "diamond" else 1)
        across = math.ceil(n / 4)
        rays = net.filled(heights, np.linspace(_CORE, 1, across + 1), across)
        family = solids.Sublevels(lambda y: -_SKELETONS[surface](y))
    cell, shape = thickening(comm, net.lattice, rays, family, *ends)
    ranges = {"density": density}
    return shaped_problem(
        physics, cell, shape, ranges, materials, parameters, degree, "strain", slender=True
    )


@remeshed_by_n
def truss(
    physics: str = "conduction",
    *,
    topology: str = "octet",
    density: tuple[float, float] = (0.1, 0.4),
    n: int = 4,
    degree: int = 2,
    materials: Materials | None = None,
    parameters: Parameters | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Conduction | Elasticity:
    """A truss of round struts with sharp joints, whose cubic cell has side 1.

    The radius gives the solid fraction ``density``, with the joints counted once. The mesh covers
    one primitive period: a joint, and half of each of its struts.

    The bracket is estimated, not certified, and leaves out the mesh's error. For densities of 0.1
    to 0.4, the default mesh's moduli are up to 1.5% too high for the octet and 4% for bcc; ``n=6``
    and ``n=8`` give about 1%. Its conductivity is within 0.5%. Collective.

    Args:
        physics: "conduction" or "elasticity".
        topology: "octet" joins the nearest points of a face-centred lattice, and "bcc" the
            cube's centre to its corners.
        density: The range of the parameter ``density``, within 0.01 to 0.5.
        n: The number of elements along half a strut, at least 2.
        degree: The degree of the finite elements. The errors above are those of 2.
        materials: The material of the phase "solid"; `library` gives the default.
        parameters: The ranges of the material's parameters.
        comm: The ranks that share the cell.

    Returns:
        The problem, to solve or to train.

    Raises:
        InputError: An argument is invalid, or the density is outside its limits.
    """
    _require_choice("topology", topology, ("octet", "bcc"))
    require_whole("n", n, 2)
    ends, net = _density_range(density, f"{topology} truss"), NETS[topology]
    heights = np.linspace(0, 1, n + 1) ** _CREASE_GRADING
    radii = 1 - np.linspace(1, 0, n // 2 + 2)[1:] ** _CREASE_GRADING
    rays = net.filled(heights, radii, math.ceil(n / 6))
    cell, shape = thickening(comm, net.lattice, rays, solids.Cylinders(), *ends)
    ranges = {"density": density}
    return shaped_problem(
        physics, cell, shape, ranges, materials, parameters, degree, "strain", slender=True
    )


def _require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {list(choices)}, not {value!r}.")


def _density_range(density: tuple[float, float], name: str) -> tuple[float, float]:
    low, high = Ranges({"density": density})["density"]
    lightest, densest = _LIMITS[name]
    if low < lightest or high > densest:
        raise InputError(
            f"The density of the {name} must lie between {lightest} and {densest}, "
            f"not range from {low:g} to {high:g}."
        )
    return low, high
