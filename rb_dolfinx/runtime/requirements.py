"""Checks that this environment can run finite-element work, with a remedy for each failure."""

import functools
import importlib
import os
import shlex
import shutil
import sys
import sysconfig
from importlib.util import find_spec
from types import ModuleType

from rb_dolfinx.core.errors import SetupError

_GET_DOLFINX = (
    'In a clone of rb_dolfinx, run `pip install ".[fem]"` in a new virtual environment (Linux '
    'x86-64, Python 3.12 or newer), or `pip install ".[offline]"` in a conda or Spack environment '
    "that has DOLFINx 0.9 to 0.11 and petsc4py with real float64 scalars. See docs/install.md."
)


@functools.cache
def require_fem() -> None:
    """Load DOLFINx and check everything else that training and macro problems need.

    Raises:
        SetupError: Something is missing or unsuitable. The message says what to do.
    """
    require_dolfinx()
    if missing := [name for name in ("scipy", "threadpoolctl", "tqdm") if not _present(name)]:
        raise SetupError(
            f"Finite-element work needs {', '.join(missing)}. "
            'In a clone of rb_dolfinx, run `pip install ".[offline]"`.'
        )
    _require_compiler()


def require_dolfinx() -> None:
    """Load DOLFINx and check its version and scalars. `./run` vets an environment with this."""
    if os.path.expanduser("~") == "~":
        raise SetupError(
            "DOLFINx cannot be imported without a home folder, and this user has none. Set HOME "
            "to any folder; it may be read-only."
        )
    # The wheel's loader must come first, so that all compiled modules share one MPI library.
    if _present("dolfinx_solver"):
        _load("dolfinx_solver")
    dolfinx = _load("dolfinx")
    version = getattr(dolfinx, "__version__", "of unknown version")
    if ".".join(version.split(".")[:2]) not in ("0.9", "0.10", "0.11"):
        raise SetupError(
            f"Found DOLFINx {version}, but rb_dolfinx needs 0.9 to 0.11. {_GET_DOLFINX}"
        )
    scalar = _load("petsc4py.PETSc").ScalarType.__name__
    if scalar != "float64":
        raise SetupError(
            f"This PETSc has {scalar} scalars, but rb_dolfinx needs real float64. {_GET_DOLFINX}"
        )


def _present(name: str) -> bool:
    try:
        return find_spec(name) is not None
    except ImportError:  # an import hook may refuse the name outright
        return False


def _load(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (ImportError, OSError, RuntimeError) as error:  # the last two: no usable MPI library
        raise SetupError(
            f"Finite-element work needs {name}, which Python {sys.version.split()[0]} at "
            f"{sys.executable} cannot import ({error}). {_GET_DOLFINX}"
        ) from error


def _require_compiler() -> None:
    """Look for the compiler and the headers that setuptools will use to build the forms."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler):
        raise SetupError(
            f"DOLFINx needs a C compiler, and `{compiler}` was not found. Install one "
            "(`apt install gcc libc6-dev`, `conda install c-compiler`), or name yours in CC."
        )
    header = os.path.join(sysconfig.get_path("include"), "Python.h")
    if not os.path.isfile(header):
        raise SetupError(
            f"DOLFINx compiles forms against Python's headers, and {header} is missing. "
            "Install them (`apt install python3-dev`, `dnf install python3-devel`)."
        )
