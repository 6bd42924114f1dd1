"""Exceptions, and the import of optional packages."""

import importlib
from types import ModuleType


class TTMError(ValueError):
    """Bad input, or a result that cannot be trusted. The message names cause and remedy."""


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
