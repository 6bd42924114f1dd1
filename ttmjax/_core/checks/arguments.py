"""Conversion of users' values at the boundary.

Concrete input stays in NumPy until it reaches a compiled core. Each eager JAX operation would
compile on first use, and under `jit` would turn a constant that we can check into a tracer.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np
from jaxtyping import Array, Complex, Float, Shaped

from ..errors import TTMError
from ..types import DTypeLike
from .capacity import require_memory
from .tracing import is_concrete, namespace


def is_sequence(value: object) -> TypeGuard[Sequence[Any]]:
    """Whether `value` holds separate objects, rather than being one numeric array."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim > 0
    return isinstance(value, list | tuple)


def unwrap(value: Any) -> Any:
    """Strip QuTiP, dynamiqs and SciPy wrappers without importing those packages."""
    if is_sequence(value):
        return [unwrap(item) for item in value]
    for method in ("full", "to_jax", "toarray"):
        if callable(getattr(value, method, None)):
            shape = getattr(value, "shape", ())  # it may be sparse
            what, remedy = f"A dense matrix of shape {shape}", "Use fewer levels."
            require_memory(16 * math.prod(shape), what, remedy, "host")
            return getattr(value, method)()
    return value


def _refuse_lookalikes(value: object, name: str) -> None:
    """Name the remedy for a result or a function that is given in place of an array."""
    kind = type(value).__name__
    if is_sequence(value):
        for item in value:
            _refuse_lookalikes(item, name)
    elif hasattr(value, "states"):
        raise TTMError(
            f"`{name}` must be an array, but got a whole {kind}. Its last state is `.states[-1]`, "
            "which has lost the correlations with any environment or bath. To keep them, solve "
            "with store_joint=True, and start from the result's `joint`."
        )
    elif callable(value):
        raise TTMError(
            f"`{name}` must be constant, but got a {kind}, which depends on time or other "
            "arguments. Only `H`, `jumps` and a bath's coupling written as (V, g) may depend on "
            "time: give its value at one time, or move the time dependence into `H` by a change "
            "of frame."
        )


def as_array(value: object, name: str, dtype: DTypeLike | None = None) -> Shaped[Array, "..."]:
    """A finite numeric array that shares no memory with `value`."""
    value = unwrap(value)
    xp = namespace(value)
    try:
        array = xp.array(value)
    except (TypeError, ValueError) as error:
        _refuse_lookalikes(value, name)
        raise TTMError(
            f"`{name}` is not an array of numbers ({error}). Give entries of one shape."
        ) from error
    if array.dtype.kind not in "biufc":
        _refuse_lookalikes(value, name)
        raise TTMError(f"`{name}` must be an array of numbers, but got {value!r:.80}.")
    if xp is np and not np.isfinite(array).all():
        where = f" at index {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise TTMError(f"`{name}` holds NaN or infinity{where}. Give finite numbers.")
    return array if dtype is None else array.astype(dtype)


def as_real(value: object, name: str, ndim: int = 0) -> Float[Array, "..."]:
    """A real number, or a real array of `ndim` axes."""
    array = as_array(value, name)
    if array.dtype.kind == "c" or array.ndim != ndim:
        wanted = "a real number" if ndim == 0 else f"a real array with {ndim} axis"
        raise TTMError(
            f"`{name}` must be {wanted}, but got {array.dtype} of shape {array.shape}. "
            "For a batch, use jax.vmap or ttmjax.sweep."
        )
    return array.astype(float)[()]


def as_positive(value: object, name: str) -> Float[Array, ""]:
    """A real number above zero."""
    number = as_real(value, name)
    if is_concrete(number) and number <= 0:
        raise TTMError(f"`{name}` must be positive, but got {number}.")
    return number


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """A whole number that fixes a size."""
    if not is_concrete(value):
        raise TTMError(
            f"`{name}` fixes a size, so it cannot be traced. Pass a Python int: close over it, "
            "or list it in jax.jit's static_argnames."
        )
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TTMError(
            f"`{name}` is a count and must be an int, but got {value!r:.60}. "
            "For a number of steps from a time, pass round(time / dt)."
        )
    if count < minimum:
        raise TTMError(f"`{name}` must be at least {minimum}, but got {count}.")
    return count


def as_operator(
    value: object, name: str, size: int, dtype: DTypeLike
) -> Complex[Array, "size size"]:
    """A square matrix of a known size."""
    array = as_array(value, name, dtype)
    if array.shape != (size, size):
        raise TTMError(
            f"`{name}` must have shape ({size}, {size}), but has {array.shape}. "
            "Check the dimensions of the space it acts on."
        )
    return array


def require_type(value: object, kind: type, name: str, remedy: str) -> None:
    """Refuse an argument of the wrong class, as swapped arguments are."""
    if not isinstance(value, kind):
        raise TTMError(
            f"`{name}` must be a {kind.__name__}, but got {type(value).__name__}. {remedy}"
        )


def require_choice(value: object, name: str, choices: tuple[object, ...]) -> None:
    """Refuse a misspelt option."""
    if value not in choices:
        raise TTMError(f"`{name}` must be one of {choices}, but got {value!r}.")
