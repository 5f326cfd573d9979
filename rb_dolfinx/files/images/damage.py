"""One kind of error for whatever a damaged file makes a library raise."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rb_dolfinx.core.errors import Error, FileError


@contextmanager
def naming_damage(message: Callable[[str], str]) -> Iterator[None]:
    """Turn a failure to read into a FileError, whose text `message` makes from the cause."""
    try:
        yield
    except OSError as error:
        raise FileError(message(str(error.strerror or error))) from error
    except (Error, MemoryError):
        raise
    except Exception as error:  # damage surfaces as anything, from zlib.error to IndexError
        detail = f"{type(error).__name__}: {str(error)[:200]}".rstrip(": ")
        cause = f"it is truncated, or not what its extension says ({detail})"
        raise FileError(message(cause)) from error
