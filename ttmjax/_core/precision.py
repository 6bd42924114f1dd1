"""Floating-point policy: double precision unless asked, and full-precision matrix products."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from .checks.arguments import require_choice
from .checks.capacity import device_in_use
from .checks.tracing import is_transforming
from .errors import TTMError
from .types import DTypeLike

_P = ParamSpec("_P")
_R = TypeVar("_R")

# With these, jaxlib 0.10 compiles for a CPU in a third of the time, and the code is as fast.
QUICK_COMPILATION: dict[str, Any] | None = None
if jax.lib.__version__.startswith("0.10."):
    QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def require_precision(dtype: DTypeLike) -> None:
    """Refuse double-precision work while JAX would silently round it to single."""
    if np.finfo(dtype).bits == 64 and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise TTMError(
            "ttmjax needs 64-bit numbers, but JAX's x64 mode is off. Add "
            '`jax.config.update("jax_enable_x64", True)` before creating any array, or accept '
            'less accuracy with precision="single" on the Model or Maps.'
        )


def complex_dtype(precision: str) -> np.dtype:
    """The dtype for a `precision` argument."""
    require_choice(precision, "precision", ("double", "single"))
    dtype = np.dtype(np.complex128 if precision == "double" else np.complex64)
    require_precision(dtype)
    return dtype


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return np.finfo(dtype).dtype


def epsilon(dtype: DTypeLike) -> float:
    """The rounding unit of a dtype; integers count as double precision."""
    return float(np.finfo(np.dtype(dtype if np.dtype(dtype).kind in "fc" else float)).eps)


def precise(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """With matrix products in full precision, which a GPU would round to ten bits.

    A custom derivative needs this itself, as it is traced after its caller has returned.
    """

    @functools.wraps(function)
    def in_full(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return in_full


def compiled(function: Callable[_P, _R]) -> Callable[..., _R]:
    """A `precise` `jit`, with arrays traced and all else static.

    Callers may pass NumPy arrays where `function` is declared to get JAX's.
    """
    plain = eqx.filter_jit(precise(function))
    if QUICK_COMPILATION is None:
        return plain
    options: dict[str, Any] = {"compiler_options": QUICK_COMPILATION}
    quick = eqx.filter_jit(precise(function), **options)

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        # Only the outermost `jit` may give options to the compiler.
        outermost = not is_transforming() and device_in_use().platform == "cpu"
        return (quick if outermost else plain)(*args, **kwargs)

    return call
