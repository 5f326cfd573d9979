"""Libraries that only some files need."""

from importlib import import_module
from types import ModuleType

from rb_dolfinx.core.errors import SetupError


def optional_module(name: str, purpose: str) -> ModuleType:
    """Import a module, or say what to install for `purpose`, such as "Reading HDF5 data"."""
    try:
        return import_module(name)
    except ImportError as error:
        package = name.partition(".")[0].replace("PIL", "pillow")
        raise SetupError(
            f"{purpose} needs {package}, which cannot be imported ({error}). "
            f"Run `pip install {package}`."
        ) from error
