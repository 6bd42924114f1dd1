"""Exceptions, warnings, and the import of optional packages."""

import importlib
import inspect
import warnings
from types import ModuleType

# These packages stand between a user's call and our code.
_INSIDE = "ttmjax.", "equinox.", "jax.", "contextlib"


class TTMError(ValueError):
    """Bad input, or a result that cannot be trusted. The message names cause and remedy."""


class TTMWarning(Warning):
    """The category of every warning of this library, for `warnings.filterwarnings`."""


class TTMUserWarning(TTMWarning, UserWarning):
    """An input may not be what was meant."""


class TTMRuntimeWarning(TTMWarning, RuntimeWarning):
    """A result may not be what was meant."""


def warn(message: str, category: type[TTMWarning] = TTMUserWarning) -> None:
    """Warn at the line that called the library, however deep the caller is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which could not be imported. Run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of ttmjax.'
        ) from error
