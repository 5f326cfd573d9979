"""Pictures of a cell, of its fields and of a stiffness, with Matplotlib."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from rb_dolfinx.core.errors import InputError, SetupError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.online.result import Result, energies_of

if TYPE_CHECKING:
    from rb_dolfinx.cell.cell import Cell
    from rb_dolfinx.cell.domain import Domain
    from rb_dolfinx.cell.sections import Section
    from rb_dolfinx.macro.localization import LocalFields

try:
    import matplotlib.pyplot as plt
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import Normalize
    from matplotlib.patches import Patch
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection
except ImportError as error:
    raise SetupError("Plots need Matplotlib: pip install matplotlib") from error

__all__ = ["cell", "slices", "stiffness"]

# With more phases the colours repeat, and a legend would say nothing.
_COLOURS = 20
# A 2D image with more voxels is drawn as pixels, without the edges of its elements.
_OUTLINED = 20_000


def cell(cell: Cell, *, ax: Any = None) -> Any:
    """Draw the phases of a cell. In 3D one octant is cut away. Collective.

    A 3D image of more than 64³ voxels is sampled down to that; `slices` shows every voxel.

    Args:
        cell: The cell.
        ax: The Matplotlib axes, 3D for a 3D cell; by default those of a new figure.

    Returns:
        The Matplotlib axes.

    Raises:
        InputError: ``cell`` is not a `Cell`.
    """
    # These need DOLFINx, and `stiffness` works without it.
    from rb_dolfinx.cell.cell import domain_of
    from rb_dolfinx.cell.outline import frame, outline

    domain = domain_of(cell)
    ax = _axes(ax, cell.dim)
    if cell.dim == 2 and domain.voxels is not None and domain.voxels.regions.size > _OUTLINED:
        return slices(cell, ax=ax)[0]
    polygons, regions = outline(domain)
    style: dict[str, Any] = {
        "facecolors": _palette(len(domain.fractions))[regions],
        "linewidths": 0.2 if len(polygons) < _OUTLINED else 0,
        "edgecolors": [(0, 0, 0, 0.4)] * len(polygons),
        "antialiaseds": len(polygons) < _OUTLINED,
    }
    if cell.dim == 2:
        ax.add_collection(PolyCollection(list(polygons), **style))
        ax.autoscale()
    else:
        style["facecolors"] = np.multiply(style["facecolors"], _lighting(polygons))
        ax.add_collection3d(Poly3DCollection(polygons, **style))
        ax.view_init(elev=25, azim=35)
    for edge in frame(domain):
        ax.plot(*edge.T, color="grey", linestyle="--", linewidth=0.6)
    ax.locator_params(nbins=4)
    ax.set_aspect("equal")
    ax.set(**{f"{axis}label": f"y{index}" for index, axis in enumerate("xyz"[: cell.dim])})
    _add_legend(ax, _captions(domain))
    return ax


def slices(
    source: Cell | LocalFields,
    *,
    field: str | None = None,
    component: int | None = None,
    at: Any = 0.5,
    ax: Any = None,
) -> list[Any]:
    """Draw a slice normal to each axis, or the whole of a 2D cell. Holes are left blank.

    A field is averaged over each element. Unless the elements are voxels, a pixel shows the one
    whose centre is nearest. Collective for a cell that is no image.

    Args:
        source: A cell, or the fields that `localize` returns.
        field: "phases", "stress", "strain", or a flow's "velocity". By default a cell's phases, or
            else the stress or the velocity.
        component: The field's entry in Voigt order; by default the norm of the vector or tensor.
        at: Where the slices lie, as a fraction of the sides: one number, or one for each axis.
        ax: Matplotlib axes for each slice; by default those of a new figure.

    Returns:
        The Matplotlib axes, one for each slice.

    Raises:
        InputError: The source has no such field or component, or ``at`` or ``ax`` does not fit it.
    """
    from rb_dolfinx.cell.cell import Cell, domain_of
    from rb_dolfinx.cell.sections import element_sections, phase_sections
    from rb_dolfinx.macro.localization import LocalFields, field_names

    if not isinstance(source, Cell | LocalFields):
        raise InputError(f"Slice a Cell or the result of localize, not a {type(source).__name__}.")
    known = ["phases"] if isinstance(source, Cell) else [*field_names(source), "phases"]
    field = known[0] if field is None else field
    if field not in known:
        raise InputError(f"field must be one of {known} for this source, not {field!r}.")
    if field == "phases" and component is not None:
        raise InputError("The phases have no component.")

    if isinstance(source, Cell):
        sections = phase_sections(domain_of(source), _fractions(at, source.dim))
        regions = [section.indices for section in sections]
        return _draw_phases(ax, sections, regions, _captions(domain_of(source)))
    fractions = _fractions(at, source.points.shape[2])
    sections = element_sections(source.points, source.weights, fractions)
    if field == "phases":
        numbers = np.unique(source.phases)
        regions = [np.searchsorted(numbers, source.phases[cut.indices]) for cut in sections]
        return _draw_phases(ax, sections, regions, [*map(str, numbers)])
    values = [_element_values(source, field, component, section.indices) for section in sections]
    label = f"|{field}|" if component is None else f"{field}[{component}]"
    return _draw_values(ax, sections, values, label)


def stiffness(result: Result, *, ax: Any = None) -> Any:
    """Draw Young's modulus against the direction of pull: a polar curve, or a surface in 3D.

    Not collective.

    Args:
        result: The result of elasticity at one point.
        ax: The Matplotlib axes, polar or 3D; by default those of a new figure.

    Returns:
        The Matplotlib axes.

    Raises:
        InputError: The result is not one stiffness.
    """
    if not isinstance(result, Result) or result.tensor.ndim != 2:
        raise InputError("Plot the result of one point, as from problem.solve(mu).")
    dim, azimuth = energies_of(result).kinematics.dim, np.linspace(0, 2 * np.pi, 361)
    if dim == 2:
        modulus = result.young_modulus(np.c_[np.cos(azimuth), np.sin(azimuth)])
        ax = ax or plt.figure().add_subplot(projection="polar")
        ax.plot(azimuth, modulus)
        ax.set_ylim(0, 1.05 * (modulus.max() or 1.0))
    else:
        around, down = np.meshgrid(azimuth[::3], azimuth[:181:3])
        rays = np.stack(
            [np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)]
        )
        modulus = result.young_modulus(np.moveaxis(rays, 0, -1))
        ax = _axes(ax, dim)
        colours = plt.get_cmap("viridis")(modulus / (modulus.max() or 1.0))
        ax.plot_surface(*(modulus * rays), facecolors=colours, rstride=1, cstride=1)
        ax.set(xlabel="x", ylabel="y", zlabel="z", aspect="equal")
        ax.locator_params(nbins=4)
    ax.set_title(f"Young's modulus, {modulus.min():.4g} to {modulus.max():.4g}")
    return ax


def _fractions(at: Any, dim: int) -> np.ndarray:
    fractions = real_array(at, "at")
    if fractions.shape not in ((), (dim,)) or not ((fractions >= 0) & (fractions <= 1)).all():
        raise InputError(f"at must be one or {dim} fractions from 0 to 1, not {at!r}.")
    return np.broadcast_to(fractions, dim)


def _element_values(
    fields: LocalFields, name: str, component: int | None, elements: np.ndarray
) -> np.ma.MaskedArray:
    """A component or the norm of the mean of a field over these elements; -1 is masked."""
    weights, values = fields.weights[elements], getattr(fields, name)[elements]
    means = np.einsum("...p,...pi->...i", weights, values) / weights.sum(axis=-1, keepdims=True)
    count, dim = means.shape[-1], fields.points.shape[2]
    if component is None:
        # A tensor holds each shear twice, and a Voigt strain doubles it.
        normal = 3 if count == 6 else dim
        factors = np.where(np.arange(count) < normal, 1, 2 if name == "stress" else 0.5)
        return np.ma.masked_array(np.sqrt(means**2 @ factors), elements < 0)
    if not isinstance(component, Integral) or not 0 <= component < count:
        raise InputError(f"component must be from 0 to {count - 1}, not {component!r}.")
    return np.ma.masked_array(means[..., int(component)], elements < 0)


def _draw_phases(
    ax: Any, sections: list[Section], regions: list[np.ndarray], captions: list[str]
) -> list[Any]:
    axes, palette = _section_axes(ax, sections), _palette(len(captions))
    for one, section, shown in zip(axes, sections, regions, strict=True):
        colours = palette[shown]
        colours[section.indices < 0] = 0
        _draw_section(one, section, colours)
    _add_legend(axes[len(axes) // 2], captions)
    return axes


def _draw_values(
    ax: Any, sections: list[Section], values: list[np.ma.MaskedArray], label: str
) -> list[Any]:
    axes, scale = _section_axes(ax, sections), Normalize()
    if len(shown := np.concatenate([part.compressed() for part in values])):
        # Round-off in a uniform field must not be stretched over all the colours.
        margin = max(0, 1e-6 * np.abs(shown).max() - np.ptp(shown))
        scale = Normalize(shown.min() - margin, shown.max() + margin)
    for one, section, part in zip(axes, sections, values, strict=True):
        image = _draw_section(one, section, part, norm=scale)
    axes[0].figure.colorbar(image, ax=axes, label=label, shrink=0.8)
    return axes


def _draw_section(ax: Any, section: Section, pixels: np.ndarray, **style: Any) -> Any:
    ax.set(xlabel=f"y{section.axes[0]}", ylabel=f"y{section.axes[1]}", title=section.title)
    ax.locator_params(nbins=4)
    place = {"origin": "lower", "extent": tuple(section.extent.ravel())}
    return ax.imshow(pixels.swapaxes(0, 1), interpolation="nearest", **place, **style)


def _section_axes(ax: Any, sections: list[Section]) -> list[Any]:
    count = len(sections)
    if ax is None:
        ax = plt.subplots(1, count, figsize=(3.6 * count + 1.2, 4.2), layout="constrained")[1]
    if np.size(ax) != count:
        raise InputError(f"ax must hold {count} Matplotlib axes, not {np.size(ax)}.")
    return [*np.ravel(ax)]


def _palette(count: int) -> np.ndarray:
    """An RGBA colour for each of so many phases."""
    colours = plt.get_cmap("tab10" if count <= 10 else "tab20")
    return colours(np.arange(count) % colours.N)


def _captions(domain: Domain) -> list[str]:
    return [f"{domain.describe_phase(p)}: {share:.1%}" for p, share in domain.fractions.items()]


def _add_legend(ax: Any, captions: list[str]) -> None:
    """Name the phases above the axes and their title, or count them if they are many."""
    if len(captions) > _COLOURS:
        ax.set_title(f"{len(captions):,} phases\n{ax.get_title()}".strip())
        return
    colours = _palette(len(captions))
    handles = [Patch(color=c, label=text) for c, text in zip(colours, captions, strict=True)]
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.08 if ax.get_title() else 1)}
    ax.legend(handles=handles, ncols=min(4, 2 + len(handles) // 6), frameon=False, **above)


def _lighting(polygons: np.ndarray) -> np.ndarray:
    """A factor for each polygon's RGBA colour, which does not depend on its orientation."""
    normals = np.cross(polygons[:, 1] - polygons[:, 0], polygons[:, 2] - polygons[:, 0])
    light = 0.45 + 0.65 * np.abs(normals @ [0.25, 0.5, 0.8]) / np.linalg.norm(normals, axis=1)
    return np.c_[np.minimum(light, 1).repeat(3).reshape(-1, 3), np.ones(len(light))]


def _axes(ax: Any, dim: int) -> Any:
    return ax or plt.figure().add_subplot(projection="3d" if dim == 3 else None)
