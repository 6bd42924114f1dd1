"""What a traced function computes, in a form that can be compared and stored.

A function's identity says nothing of the values that it closes over, and its source says nothing
of what it calls. Its jaxpr holds both.
"""

import hashlib
import re
import weakref
from collections.abc import Iterable
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.extend import core

from ..._core.custom_call import CUSTOM_CALL
from ..._core.types import AnyArray

_DERIVATIVE_CALLS = ("custom_jvp_call", "custom_vjp_call", CUSTOM_CALL.name)


class Fingerprint(NamedTuple):
    """Equal fingerprints mean equal programs, given equal constants."""

    outputs: str  # a digest of all that the outputs depend on, the same in every process
    details: tuple[
        object, ...
    ]  # side effects, and objects such as callbacks that no digest can read
    rules: tuple[object, ...]  # custom derivatives, which are new objects in each trace


_known: weakref.WeakKeyDictionary[core.Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def digest_arrays(arrays: Iterable[AnyArray | np.generic]) -> str:
    total = hashlib.sha256()
    for array in arrays:
        keys = isinstance(array, jax.Array) and jax.dtypes.issubdtype(
            array.dtype, jax.dtypes.prng_key
        )
        array = np.asarray(jax.random.key_data(cast(jax.Array, array)) if keys else array)
        total.update(f"{array.dtype}{array.shape}".encode())
        total.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return total.hexdigest()


def _describe(
    value: object, details: list[object], rules: list[object], opaque: list[object]
) -> object:
    """A primitive's parameter as plain data. What that leaves out is added to `opaque`."""
    if value is None or isinstance(value, str | int | float | np.dtype):
        return value
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        inner = fingerprint(value if isinstance(value, core.Jaxpr) else value.jaxpr)
        details.append(inner.details)
        rules.append(inner.rules)
        return inner.outputs, digest_arrays(getattr(value, "consts", ()))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return digest_arrays([value])
    if isinstance(value, tuple | list):
        return [_describe(item, details, rules, opaque) for item in value]
    try:
        hash(value)
        opaque.append(value)
    except TypeError:
        opaque.append(object())  # equal to nothing, so the program is never taken for another
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    return re.sub(r"0x[0-9a-fA-F]+", "", repr(value))


def fingerprint(jaxpr: core.Jaxpr) -> Fingerprint:
    """Name each value by a digest of how it is computed. Constants count by position alone."""
    if jaxpr in _known:
        return _known[jaxpr]
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names = {var: digest(place, str(var.aval)) for place, var in enumerate(inputs)}
    details: list[object] = []
    rules: list[object] = []

    def name(atom: core.Var | core.Literal) -> str:
        if isinstance(atom, core.Literal):
            return digest(str(atom.aval), digest_arrays([atom.val]))
        return names[atom]

    for equation in jaxpr.eqns:
        opaque = rules if equation.primitive.name in _DERIVATIVE_CALLS else details
        settings = [
            (key, _describe(value, details, rules, opaque))
            for key, value in sorted(equation.params.items())
        ]
        step = digest(equation.primitive.name, settings, [name(atom) for atom in equation.invars])
        names.update({var: f"{step}.{place}" for place, var in enumerate(equation.outvars)})
        if equation.effects:
            details.append(step)
    outputs = digest([name(atom) for atom in jaxpr.outvars])
    _known[jaxpr] = result = Fingerprint(outputs, tuple(details), tuple(rules))
    return result
