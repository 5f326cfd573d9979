"""The effective tensor at the quadrature points of a macro mesh."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import CertificateError, InputError
from rb_dolfinx.core.parameters import require_whole
from rb_dolfinx.fullorder.mesh.forms import quadrature_function, strain_of
from rb_dolfinx.macro.deck import export_field
from rb_dolfinx.macro.orientation import Orientation
from rb_dolfinx.macro.sources import Sources, is_ufl
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.model import Model, fastest_model, parts_of
from rb_dolfinx.online.result import Result, energies_of
from rb_dolfinx.runtime.parallel import comm_of, joined, largest, together
from rb_dolfinx.runtime.threads import one_thread


class EffectiveField:
    """A model's tensor as a coefficient of any DOLFINx form. Collective.

    Args:
        model: The cell model.
        mesh: The macro mesh.
        mu: For each parameter: a number, a UFL expression, a DOLFINx function, or a callable of
            the coordinates ``x``, of shape ``(3, points)``. To change a value later, give a
            `Function` or a `Constant`, change that, and call `update`.
        orientation: The rotation of the cell: an angle in radians about y2, or a matrix whose
            columns are the cell's axes in the part. It is a field of any of those kinds.
        degree: The degree of the quadrature rule. Linear simplices need only 1, which takes
            one point for each cell; quadratic quadrilaterals and hexahedra need 4.
        bounds: Whether to compute the brackets too.

    Attributes:
        tensor: The tensor, a function on the quadrature points.
        thermal_stress: β likewise, if the model has thermal expansion; otherwise None.
        dx: The measure with those points. Forms with ``tensor`` must use it.
        result: The `Result` at this rank's points, of shape ``(cells, points)``.

    Raises:
        InputError: A parameter is unknown, missing, NaN or out of range, or the orientation is no
            rotation.

    Example:
        >>> model = rb.train(rb.library.laminate())
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> field = rb.EffectiveField(model, mesh, {"fraction": 0.5, "sigma": lambda x: 1 + x[0]})
        >>> form = dolfinx.fem.form(field.tensor[0, 0] * field.dx)  # ∫ 1 + x / 2
        >>> print(round(mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form)), 6))
        1.25
    """

    result: Result

    def __init__(
        self,
        model: Model,
        mesh: dolfinx.mesh.Mesh,
        mu: Mapping[str, Any] | None = None,
        *,
        orientation: Any = None,
        degree: int = 2,
        bounds: bool = True,
    ) -> None:
        self._set_up(model, mesh, mu, orientation, degree, bounds)
        self.update()

    @staticmethod
    def samples(
        mesh: dolfinx.mesh.Mesh, mu: Mapping[str, Any], *, degree: int = 2
    ) -> dict[str, Array]:
        """The parameter values that such a field asks for, to pass to ``train(samples=...)``.

        They are the same for any orientation. Collective.

        Args:
            mesh: The macro mesh.
            mu: The field of each parameter, as for `EffectiveField`.
            degree: The degree of the quadrature rule.

        Returns:
            For each name, its values at the quadrature points of all ranks.

        Raises:
            InputError: The mesh, a field or the degree is invalid.
        """
        values = Sources(mesh, mu, _points(mesh, degree))()
        return {name: joined(comm_of(mesh), array.ravel()) for name, array in values.items()}

    @property
    def max_relative_bound(self) -> float:
        """The worst relative bound over the quadrature points of all ranks."""
        if self._worst is None:
            raise CertificateError(
                self._fault or "This field has no bounds: it was made with bounds=False."
            )
        return self._worst

    def strain(self, u: Any) -> ufl.core.expr.Expr:
        """What the tensor acts on: the gradient of ``u``, or its strain in Voigt order.

        Not collective.

        Args:
            u: A function, a trial or test function, or another UFL expression.

        Returns:
            A UFL vector, with engineering shear.

        Raises:
            InputError: ``u`` does not have the shape of the model's unknown.
        """
        kinematics = self._kinematics
        if not is_ufl(u) or ufl.grad(u).ufl_shape != (*unknown_shape(kinematics), kinematics.dim):
            raise InputError(
                f"The model needs a function of shape {unknown_shape(kinematics)} in "
                f"{kinematics.dim}D."
            )
        return strain_of(kinematics.strain, u)

    def update(self) -> None:
        """Evaluate the parameters and the model again, in one batch. Collective.

        Raises:
            InputError: A parameter is NaN or out of range, or the orientation is no rotation.
        """
        self._evaluate(self._sources(), self._current_turns(), self._bounds)

    def export(self, path: PathLike) -> None:
        """Write the mesh for Abaqus or CalculiX, with each element's mean tensor as its material.

        Collective.

        Args:
            path: The file, whose name ends in .inp.

        Raises:
            InputError: The name has another ending, or a tensor is not symmetric and positive
                definite.
            FileError: The file cannot be written.
        """
        export_field(path, self)

    def _set_up(
        self,
        model: Model,
        mesh: dolfinx.mesh.Mesh,
        mu: Mapping[str, Any] | None,
        orientation: Any,
        degree: int,
        bounds: bool,
    ) -> None:
        parts = parts_of(model)
        self._model, self._kinematics, self._bounds = model, parts.kinematics, bounds
        points = _points(mesh, degree)
        self._sources = Sources(mesh, parts.ranges.check_names(mu), points)
        self._orientation = None if orientation is None else Orientation(mesh, orientation, points)
        self._worst: float | None = None
        self._fault = parts.bracket_fault
        self._comm, size = comm_of(mesh), parts.kinematics.strains
        self.dx = ufl.Measure("dx", domain=mesh, metadata={"quadrature_degree": degree})
        self.tensor = quadrature_function(mesh, degree, (size, size))
        thermal = parts.kinematics.thermal
        self.thermal_stress = quadrature_function(mesh, degree, (size,)) if thermal else None

    @cached_property
    def _fast(self) -> Model:
        return fastest_model(self._model, math.prod(self._sources.shape))

    def _current_turns(self) -> Array | None:
        return self._orientation() if self._orientation else None

    def _evaluate(self, values: Mapping[str, Array], turns: Array | None, bounds: bool) -> None:
        bounds = bounds and not self._fault
        # A uniform material, or one with no parameters, takes a single evaluation.
        uniform = all(array.size and (array == array.flat[0]).all() for array in values.values())
        mu = {name: array.flat[0] for name, array in values.items()} if uniform else values
        with together(self._comm), one_thread():
            result = (self._model if uniform else self._fast).evaluate(mu, bounds=bounds)
            if turns is not None:
                same = turns.size and (turns == turns[0, 0]).all()
                result = result.rotated(turns[0, 0] if same else turns)
        # Reduced here, so that one rank alone may read it.
        self._worst = float(largest(self._comm, result.relative_bound)) if bounds else None
        if energies_of(result).upper.ndim == 2:
            result = Result(energies_of(result).repeated(self._sources.shape))
        self.result = result
        fill(self.tensor, self.result.tensor)
        if self.thermal_stress is not None:
            fill(self.thermal_stress, self.result.thermal_stress)


class DrivenField(EffectiveField):
    """The field of a macro problem. It starts empty, and the solver sets its parameters.

    Attributes:
        turns: The rotations that `assign` applies, if the cell is turned.
    """

    def __init__(
        self,
        model: Model,
        mesh: dolfinx.mesh.Mesh,
        mu: Mapping[str, Any],
        orientation: Any,
        degree: int,
    ) -> None:
        self._set_up(model, mesh, mu, orientation, degree, bounds=True)
        self.turns: Array | None = None

    @property
    def model(self) -> Model:
        """The model, on the kernel that suits this field."""
        return self._fast

    def current_turns(self) -> Array | None:
        """The rotations that the orientation gives at this moment. Collective."""
        return self._current_turns()

    def current_parameters(self) -> dict[str, Array]:
        """The values that the parameter fields have at this moment. Collective."""
        return self._sources()

    def assign(self, parameters: Mapping[str, Array], *, bounds: bool) -> None:
        """Evaluate the model at these values. Collective."""
        self._evaluate(parameters, self.turns, bounds)


def fill(function: dolfinx.fem.Function, values: Array) -> None:
    """Set a quadrature function from its values on the owned cells."""
    space = function.function_space
    owned = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    function.x.array.reshape(-1, *function.ufl_shape)[space.dofmap.list[:owned]] = values
    function.x.scatter_forward()


def require_mesh(mesh: Any) -> None:
    """Refuse anything but a DOLFINx mesh."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"Expected a DOLFINx mesh, not {mesh!r}.")


def unknown_shape(kinematics: Kinematics) -> tuple[int, ...]:
    """The UFL shape of the macro unknown."""
    return (kinematics.components,) if kinematics.components > 1 else ()


def _points(mesh: dolfinx.mesh.Mesh, degree: int) -> Array:
    require_mesh(mesh)
    require_whole("degree", degree, 0)
    return np.asarray(basix.make_quadrature(mesh.basix_cell(), degree)[0])
