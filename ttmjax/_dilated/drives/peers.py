"""The time-dependent operators of QuTiP and dynamiqs, taken apart without importing either."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError, import_extra
from ..._core.types import CoefficientLike, OperatorLike, RealLike
from ..introspection.closures import snapshot
from .coefficients import PiecewiseConstant
from .functions import TracedFunction
from .host_functions import no_derivative

Arguments = Mapping[str, object]
# An operator and its coefficient, or None and a function that gives the whole operator.
Piece = tuple[OperatorLike | None, CoefficientLike]


def is_time_dependent(value: object) -> bool:
    """Whether `value` is a `QobjEvo` or a dynamiqs `TimeQArray`."""
    return hasattr(type(value), "num_elements") or _is_dynamiqs(value)


def _is_dynamiqs(value: object) -> bool:
    return hasattr(type(value), "discontinuity_ts")


def _refuse_feedback(name: str) -> TTMError:
    return TTMError(
        f"`{name}` has feedback among its args, which makes the equation nonlinear. "
        "ttmjax needs drives that depend on time alone."
    )


def _with_args(function: Callable[..., Any], args: Arguments, t: Any) -> Any:
    """By position, as in QuTiP: a decorator may have other names, or take no keywords."""
    return function(t, args)


def bound(function: Any, args: Arguments | None, name: str) -> Callable[..., Any]:
    """A function of t alone, from a string or a function that takes `args` as QuTiP gives them."""
    if any(type(value).__name__.endswith("Feedback") for value in (args or {}).values()):
        raise _refuse_feedback(name)
    if isinstance(function, str):
        used = {key: value for key, value in (args or {}).items() if key in function}
        if not is_concrete(used):
            raise no_derivative(name)
        qutip = import_extra("qutip", "qutip")
        try:
            return qutip.coefficient(function, args=used)
        except Exception as error:
            raise TTMError(
                f"QuTiP cannot read the string {function!r} in `{name}`: {error.__cause__ or error}"
                ". Give the values of its names as Model(..., args={...})."
            ) from error
    if hasattr(function, "replace_arguments"):
        return function.replace_arguments(dict(args or {}))
    function = snapshot(function)
    try:
        extra = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # a built-in function
        return function
    if [p.name for p in extra] == ["args"] and extra[0].kind == extra[0].POSITIONAL_OR_KEYWORD:
        needed = args is not None or extra[0].default is extra[0].empty
        return functools.partial(_with_args, function, dict(args or {})) if needed else function
    takes_all = any(p.kind == p.VAR_KEYWORD for p in extra)
    given = {k: v for k, v in (args or {}).items() if takes_all or k in [p.name for p in extra]}
    return functools.partial(function, **given) if given else function


def _qutip_pieces(value: Any, args: Arguments | None, name: str) -> list[Piece]:
    value = type(value)(value, args=dict(args or {}))
    if value._feedback_functions or value._solver_only_feedback:
        raise _refuse_feedback(name)
    pieces = [tuple(part) if isinstance(part, list) else (part, 1.0) for part in value.to_list()]
    if all(hasattr(operator, "full") for operator, _ in pieces):
        return pieces  # type: ignore[return-value]
    return [(None, lambda t: value(t))]


def _within(windows: list[tuple[RealLike | None, RealLike | None]], t: Array) -> Array:
    inside = jnp.ones((), bool)
    for start, end in windows:
        inside &= (True if start is None else t >= start) & (True if end is None else t < end)
    return inside


def _dynamiqs_pieces(
    value: Any, windows: list[tuple[RealLike | None, RealLike | None]]
) -> Iterator[Piece]:
    """`windows` are the limits to which enclosing sums are clipped."""
    if value.tstart is not None or value.tend is not None:
        windows = [*windows, (value.tstart, value.tend)]
    if hasattr(value, "timeqarrays"):
        for part in value.timeqarrays:
            yield from _dynamiqs_pieces(part, windows)
    elif not hasattr(value, "qarray"):
        yield None, lambda t: _within(windows, t) * value(t)
    elif hasattr(value, "f") or windows:
        function = lambda t: _within(windows, t) * value.prefactor(t)
        limits = [jnp.reshape(t, 1) for window in windows for t in window if t is not None]
        switches = jnp.sort(jnp.concatenate([value.discontinuity_ts, *limits]))
        yield value.qarray, TracedFunction(function, switches)
    elif hasattr(value, "values"):
        yield value.qarray, PiecewiseConstant(value.times, value.values)
    else:
        yield value.qarray, 1.0


def pieces_of(value: object, args: Arguments | None, name: str) -> list[Piece]:
    """The terms whose sum is a time-dependent operator."""
    if _is_dynamiqs(value):
        return list(_dynamiqs_pieces(value, []))
    return _qutip_pieces(value, args, name)
