"""The multiscale finite-element method, as a P1 solve with a tensor in each element."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.cell.geometry import invert
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import require_whole
from rb_dolfinx.macro.conditions import Conditions
from rb_dolfinx.macro.equations import Equations
from rb_dolfinx.macro.field import fill
from rb_dolfinx.macro.supports import Supports
from rb_dolfinx.multiscale.elements import Elements
from rb_dolfinx.multiscale.local import LocalProblems
from rb_dolfinx.multiscale.medium import Medium
from rb_dolfinx.multiscale.patch import Patch
from rb_dolfinx.multiscale.reconstruction import FineScale, fine_scale
from rb_dolfinx.multiscale.resolution import checked_split
from rb_dolfinx.multiscale.tensors import element_tensors, indefinite
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.runtime.memory import require_memory
from rb_dolfinx.runtime.parallel import anywhere, comm_of
from rb_dolfinx.runtime.threads import one_thread

_BEYOND = (
    " Oversampling reaches beyond the mesh, so the formula must hold there too: limit its "
    "coordinates with min and max, or use oversampling=1."
)
_BYTES_PER_FINE_CELL = {2: 1500, 3: 3000}
_BEYOND_ANY_MEMORY = 10**8


class _Solved(NamedTuple):
    """The values at each element's vertices, and the figures of that solve."""

    nodal: Array
    energy_norm: float
    error_bound: float


class MultiscaleProblem:
    """-div(A(x) ∇u) = source by the multiscale finite-element method, for a medium with no period.

    It is the Petrov-Galerkin method whose trial functions solve the local problems and whose test
    functions are linear, as a P1 solve with one tensor in each element. Without oversampling the
    trial functions are linear on the elements' faces. The matrix is then that of the Galerkin
    method too, which differs only in how it tests the source and the Neumann data. With
    oversampling they are linear on the boundary of a wider simplex, and combined so that their
    mean on each face of the element is the linear function's.

    The constructor solves the local problems, so another `solve` with other data is cheap. Elements
    that are translates of each other share a reduced model where that pays. The constructor and the
    methods are collective, while any one rank may read the attributes.

    Args:
        medium: The conductivity: a formula in x0, x1 (and x2), or a d × d nested list of them.
            It is taken at the centre of each fine cell.
        mesh: The coarse mesh, of straight triangles or tetrahedra.
        n: Into how many parts each edge is split. By default as many as resolve the medium, up
            to 128 in 2D and 32 in 3D. An ``n`` that does not resolve it gives a `Notice`. Both
            rest on samples, which can miss a feature that fills under 0.1% of the mesh.
        tol: The limit on the relative error that the reduction causes in each element's tensor.
            With None or 0, every element is solved in full.
        oversampling: How many times as wide the local problems are as the elements, rounded up to
            whole layers of fine cells. The medium must be defined that far outside the mesh.
        dirichlet: Pairs ``(where, value)``, as for `MacroProblem`.
        neumann: Pairs ``(where, value)`` for the inflow, likewise.
        source: The heat source, likewise.

    Attributes:
        u: The coarse solution, a linear Lagrange function.
        n: The number of parts of each edge.
        tensor: The elements' tensors, as a function that is constant in each.
        max_relative_bound: A proven bound η on the reduction's error D in any tensor T:
            (u · D v)² ≤ η² (u · T u) (v · T v). It is at most ``tol``.
        num_full_solves: The number of elements that were solved in full.

    Raises:
        InputError: An argument or a condition is invalid, or the medium is not finite and positive.
        SolverError: A local problem is spoiled by round-off, or does not fit in memory.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> layers = "2 + sign(sin(16 * pi * x1))"
        >>> ends = [(lambda x: x[0] < 1e-9, 0.0), (lambda x: x[0] > 1 - 1e-9, 1.0)]
        >>> problem = rb.MultiscaleProblem(layers, mesh, dirichlet=ends)
        >>> u = problem.solve()
        >>> problem.reconstruct([[0.4, 0.03], [0.4, 0.09]]).flux[:, 0].round(6)
        array([3., 1.])
    """

    @one_thread()
    def __init__(
        self,
        medium: Any,
        mesh: dolfinx.mesh.Mesh,
        *,
        n: int | None = None,
        tol: float | None = 1e-3,
        oversampling: float = 1,
        dirichlet: Sequence[Any] = (),
        neumann: Sequence[Any] = (),
        source: Any = 0.0,
    ) -> None:
        if n is not None:
            require_whole("n", n, 1)
        if tol is not None and not (_is_number(tol) and 0 <= tol < 1):
            raise InputError(f"tol must be None, or a number from 0 to below 1, not {tol!r}.")
        if not (_is_number(oversampling) and 1 <= oversampling < np.inf):
            raise InputError(f"oversampling must be a number, 1 or more, not {oversampling!r}.")
        self._elements = elements = Elements(mesh)
        self._comm, self._mesh, dim = comm_of(mesh), mesh, elements.dim
        self._points = mesh.geometry.x.copy()
        law = Medium(medium, dim, _BEYOND if oversampling > 1 else "")

        self.u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), name="u")
        matrices = dolfinx.fem.functionspace(mesh, ("DG", 0, (dim, dim)))
        self.tensor = dolfinx.fem.Function(matrices, name="tensor")
        _require_pairs(dirichlet)
        self._conditions = conditions = Conditions(self.u, dirichlet, neumann, (), source)
        supports = Supports(self.u, conditions, Kinematics("conduction", dim, np.eye(dim)), False)
        test = ufl.TestFunction(self.u.function_space)
        stiffness = ufl.inner(self.tensor * ufl.grad(self.u), ufl.grad(test)) * ufl.dx
        symmetric = law.symmetric and oversampling == 1
        self._equations = Equations(
            self.u, stiffness - conditions.work(test), conditions, supports, symmetric, None, None
        )

        if n is not None:
            self._fitting_layers(n, oversampling)
        self.n = checked_split(self._comm, law, elements, n)
        layers = self._fitting_layers(self.n, oversampling)
        self._local = LocalProblems(law, elements, Patch(dim, self.n, layers))
        self._tensors, self._bounds = element_tensors(self._comm, self._local, tol)
        fill(self.tensor, self._tensors[elements.owned, None])
        self.max_relative_bound = float(self._bounds.max())
        self.num_full_solves = int((self._bounds == 0).sum())
        self._definite = not indefinite(self._tensors).any()
        self._last: _Solved | None = None

    def solve(self) -> dolfinx.fem.Function:
        """Solve the coarse problem with the current data.

        After any error, Ctrl-C included, ``u`` is as it was. Collective.

        Returns:
            The coarse solution ``u``. It misses the oscillations, which `reconstruct` adds.

        Raises:
            InputError: The source or a boundary value is not finite, or the mesh has moved.
            SolverError: The solver did not converge.
        """
        if anywhere(self._comm, not np.array_equal(self._points, self._mesh.geometry.x)):
            raise InputError("The mesh has moved since its local problems were solved.")
        self._last = None
        with self._equations.attempt():
            self._conditions.refresh()
            last = self._record(self._equations.solve_linear())
        self._last = last
        return self.u

    @property
    def energy_norm(self) -> float:
        """√∫ ∇u · tensor ∇u, the scale of `error_bound`."""
        return self._solved().energy_norm

    @property
    def error_bound(self) -> float:
        """A bound on the energy norm of the error that the reduction and the solver cause in ``u``.

        It compares with ``tol=None``. It leaves out the errors of the method and of the fine cells.
        It is infinite if oversampling leaves a tensor that is not positive.
        """
        return self._solved().error_bound

    @one_thread()
    def reconstruct(self, where: Any) -> FineScale:
        """The fine-scale field of the last solve, at points or on a fine mesh.

        It takes a full local solve in each element that holds a point. Under oversampling the
        field jumps a little between the elements. Collective; each rank may ask for other points,
        or for none.

        Args:
            where: Points of shape ``(points, dim)``, or a fine DOLFINx mesh.

        Returns:
            Its ``value``, ``gradient`` and ``flux`` A ∇u: arrays at points, or on a mesh a linear
            function and two that are taken at the cells' centres.

        Raises:
            InputError: There is no solve yet, or a point lies outside the mesh by more than a
                tenth of an element. Nearer points are extrapolated.
        """
        return fine_scale(self._comm, self._local, self._solved().nodal, where)

    def __repr__(self) -> str:
        return (
            f"Multiscale problem on {len(self._elements):,} elements with n = {self.n}: "
            f"{self.num_full_solves:,} solved in full, worst relative bound of the tensor "
            f"{self.max_relative_bound:.2e}"
        )

    def _fitting_layers(self, n: int, oversampling: float) -> int:
        """How many layers of fine cells lie around an element, if the memory holds them."""
        dim, parts = self._elements.dim, min(int(n), _BEYOND_ANY_MEMORY)
        margin = (min(float(oversampling), _BEYOND_ANY_MEMORY) - 1) * parts
        layers = math.ceil((1 - 1e-12) * margin / (dim + 1))
        needed = _BYTES_PER_FINE_CELL[dim] * float(parts + (dim + 1) * layers) ** dim
        job = f"A local problem with n = {n} and oversampling = {oversampling:g}"
        require_memory(self._comm, needed * self._comm.size, job)
        return layers

    def _record(self, correction: Array | None) -> _Solved:
        """The solution as it stands, which ``correction``, if known, would make exact."""
        nodal = self._elements.vertex_values(self.u)
        norm = math.sqrt(self._energies(nodal).sum())
        if correction is None or not self._definite:
            return _Solved(nodal, norm, np.inf)
        with self._equations.shifted(correction):
            exact = self._elements.vertex_values(self.u)
        # The error e has (1 - max η) |e|² ≤ ∫ ∇e · D ∇u ≤ |e| |η u|.
        reduction = math.sqrt(self._bounds**2 @ self._energies(exact))
        solver = math.sqrt(self._energies(exact - nodal).sum())
        return _Solved(nodal, norm, reduction / (1 - self.max_relative_bound) + solver)

    def _energies(self, nodal: Array) -> Array:
        elements, shapes = self._elements, self._elements.shapes
        slopes = np.einsum("mij,mj->mi", invert(elements.edges)[0][shapes], np.diff(nodal))
        densities = np.einsum("mi,mij,mj->m", slopes, self._tensors, slopes)
        return np.asarray(np.abs(densities) * elements.volumes[shapes])

    def _solved(self) -> _Solved:
        if self._last is None:
            raise InputError("The multiscale problem has no solution yet: call solve() first.")
        return self._last


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _require_pairs(dirichlet: Any) -> None:
    """Refuse in this problem's own terms, since `MacroProblem`'s remedies do not apply."""
    if not isinstance(dirichlet, list | tuple):
        return
    if not dirichlet or any(isinstance(item, dolfinx.fem.DirichletBC) for item in dirichlet):
        raise InputError(
            "A multiscale problem needs dirichlet=[(where, value), ...], with at least one pair "
            "and no DirichletBC."
        )
