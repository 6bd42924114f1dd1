"""The walk through all that a user's Python function refers to. Host code.

Its numbers hint at the places of pulses and lines. A wrong hint costs only a few more samples.
"""

import contextlib
import functools
import re
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..._core.checks.tracing import is_concrete
from ..._core.peers import is_from_qutip

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_LONGEST_LIST, _DEEPEST = 2**17, 8


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if hasattr(constant, "co_names"))
    return set(code.co_names).union(*inner)


def snapshot(function: Any, swap: Callable[[Any], object] = lambda x: x, depth: int = 4) -> Any:
    """A copy of a Python function that keeps the present values of the variables it reads."""
    if type(function) is functools.partial:
        inner, *bound = (snapshot(part, swap, depth) for part in (function.func, *function.args))
        return functools.partial(inner, *bound, **function.keywords)
    if not isinstance(function, types.FunctionType) or depth == 0:
        return function
    scope = function.__globals__

    def kept(value: Any) -> object:
        # The helpers of a copy have a copied scope.
        is_helper = isinstance(value, types.FunctionType) and value.__globals__.get(
            "__name__"
        ) == scope.get("__name__")
        return snapshot(value, swap, depth - 1) if is_helper else swap(value)

    variables = scope | {n: kept(scope[n]) for n in _names(function.__code__) & scope.keys()}
    try:
        cells = tuple(types.CellType(kept(c.cell_contents)) for c in function.__closure__ or ())
    except ValueError:  # a variable that is not yet assigned
        return function
    copy = types.FunctionType(function.__code__, variables, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    vars(copy).update(vars(function))  # its own attributes, and the signature that it wraps
    return copy


def _members(value: Any) -> list[Any]:
    """The objects that a function, or something that it reads, is made of."""
    if isinstance(value, types.FunctionType):
        members = [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value)]
        with contextlib.suppress(ValueError):  # a cell may be empty
            members += [cell.cell_contents for cell in value.__closure__ or ()]
        return members + [value.__globals__.get(name) for name in sorted(_names(value.__code__))]
    if isinstance(value, types.CodeType):
        return [constant for constant in value.co_consts if not isinstance(constant, str)]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value)[:_LONGEST_LIST]
    package = type(value).__module__.partition(".")[0]
    if is_from_qutip(value) and hasattr(value, "to_list"):
        return [member for part in value.to_list() if isinstance(part, list) for member in part]
    if is_from_qutip(value) and hasattr(value, "replace_arguments"):
        return [member for state in value.__reduce__()[1:] for member in state or ()]
    if package == "scipy" and (hasattr(value, "x") or hasattr(value, "t")):  # a spline's knots
        return [getattr(value, "x", None), getattr(value, "t", None)]
    if isinstance(value, types.ModuleType | type) or package in ("jax", "jaxlib", "numpy"):
        return []
    return [part for name, part in getattr(value, "__dict__", {}).items() if name[:2] != "__"]


def numbers_held(function: object) -> Iterator[np.ndarray]:
    """The real constants of a function, and those in the objects that it refers to."""
    level: list[Any] = [function]
    seen: dict[int, object] = {}
    for _ in range(_DEEPEST + 1):
        fresh = {id(value): value for value in level if id(value) not in seen}
        seen |= fresh
        level = []
        for value in fresh.values():
            if isinstance(value, str):
                yield np.array(_NUMBER.findall(value), float)
            elif not isinstance(value, float | int | np.number | np.ndarray | jax.Array):
                level += _members(value)
            elif is_concrete(value) and np.size(value) <= _LONGEST_LIST and np.isrealobj(value):
                with contextlib.suppress(TypeError, ValueError, OverflowError):
                    yield np.asarray(value, float).ravel()


def python_parts(function: Any) -> list[Callable[[Any], object]]:
    """The Python inside QuTiP's objects, which would turn a stand-in into a plain float."""
    if not is_from_qutip(function):
        return [function]
    members = _members(function)
    args = next((member for member in members if isinstance(member, dict)), {})
    parts: list[Callable[[Any], object]] = []
    for member in members:
        if hasattr(member, "replace_arguments"):
            parts += python_parts(member)
        elif isinstance(member, str) and hasattr(function, "str_env"):  # as QuTiP evaluates it
            code, names = compile(member.strip(), "<string>", "eval"), function.str_env | args
            parts.append(lambda t, code=code, names=names: eval(code, names | {"t": t}))  # type: ignore[misc]
        elif callable(member) and not isinstance(member, type) and not hasattr(member, "full"):
            # Of QuTiP's two signatures, one fails at once.
            parts.append(lambda t, f=member: f(t, **args))  # type: ignore[misc]
            parts.append(lambda t, f=member: f(t, args))  # type: ignore[misc]
    return parts
