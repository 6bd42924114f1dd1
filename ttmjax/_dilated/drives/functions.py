"""Plain functions of time as coefficients.

A function is traced once, and every number in it becomes a pytree leaf. A function that `jit`
knew only by identity would recompile for each new lambda, and keep stale global values.
"""

from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var
from jaxtyping import Array, Float, Inexact

from ..._core.checks.tracing import is_concrete, namespace
from ..._core.errors import TTMError
from ..._core.precision import compiled, epsilon
from .coefficients import Coefficient, Constant, NextStop

# Samples taken across each interval in search of features that an adaptive step could miss.
_PROBES = 4096


class _Program:
    """A traced function without its numbers, equal to any other of the same form."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        slots: dict[Any, int] = {}

        def numbered(variables: Any) -> tuple[Any, ...]:
            return tuple((slots.setdefault(v, len(slots)), v.aval) for v in variables)

        self.form = (
            numbered([*jaxpr.constvars, *jaxpr.invars]),
            tuple((e.primitive, numbered(e.invars), numbered(e.outvars)) for e in jaxpr.eqns),
            numbered(jaxpr.outvars),
        )
        self.parameters = [equation.params for equation in jaxpr.eqns]

    def __hash__(self) -> int:
        return hash(self.form)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Program)
            and self.form == other.form
            and self.parameters == other.parameters
        )

    def __repr__(self) -> str:
        return f"<{len(self.jaxpr.eqns)} operations>"


class TracedFunction(Coefficient):
    """A snapshot of a JAX-traceable function of time."""

    numbers: tuple[Any, ...]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[[Any], Any]) -> None:
        # The fresh lambda defeats JAX's cache of traces, which could hold old global values.
        closed = jax.make_jaxpr(lambda t: jnp.asarray(function(t)))(np.zeros((), float))
        variables, values = [], []

        def hoisted(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return atom
            variables.append(Var(atom.aval))
            values.append(np.array(atom.val, cast(Any, atom.aval).dtype))
            return variables[-1]

        old = closed.jaxpr
        equations = [e.replace(invars=[hoisted(atom) for atom in e.invars]) for e in old.eqns]
        outputs = [hoisted(atom) for atom in old.outvars]
        inputs = [*old.constvars, *variables, *old.invars]
        constants = [np.array(c) if is_concrete(c) else c for c in closed.consts]
        self.numbers = (*constants, *values)
        self.program = _Program(
            type(old)(
                [], inputs, outputs, equations, old.effects, old.debug_info.with_unknown_names()
            )
        )

    def __call__(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        values = _evaluate(self, namespace(t).asarray(t, float))
        return namespace(values).asarray(values)

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        """Stop on each peak of roughness. A step that ends there cannot overlook the feature."""
        frozen, start, end = jax.lax.stop_gradient((self, start, end))
        spacing = (end - start) / _PROBES
        values = frozen(start + spacing * jnp.arange(-4, _PROBES + 5))
        roughness = jnp.abs(jnp.diff(values, 4))
        noise = max(1e-8, 1e3 * epsilon(values.dtype)) * jnp.abs(values).max()
        middle = roughness[1:-1]
        peak = (middle >= roughness[:-2]) & (middle > roughness[2:]) & (middle > noise)
        marked = peak[:-2] | peak[1:-1] | peak[2:]
        # Every sixteenth of the interval is a stop, for derivatives at zero amplitude.
        index = jnp.arange(_PROBES + 1)
        marked |= index % (_PROBES // 16) == 0
        following = jax.lax.cummin(jnp.where(marked, index, _PROBES), reverse=True)

        def next_stop(t: Array) -> Array:
            passed = jnp.floor((jax.lax.stop_gradient(t) - start) / spacing).astype(int)
            stop = following[jnp.clip(passed + 1, 0, _PROBES)]
            return jnp.where(stop < _PROBES, start + stop * spacing, jnp.inf)

        return next_stop


@compiled
def _evaluate(function: TracedFunction, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
    def at(t: Array) -> Array:
        (value,) = jax.core.eval_jaxpr(function.program.jaxpr, [], *function.numbers, t)
        return jnp.asarray(value, complex if jnp.iscomplexobj(value) else float)

    if t.ndim == 0:
        return at(t)
    values = jax.vmap(at)(t.ravel())
    return values.reshape(*t.shape, *values.shape[1:])


def as_coefficient(value: Any, name: str) -> Coefficient:
    """A coefficient from one of ours, a number, or a function of time."""
    if isinstance(value, Coefficient):
        return value
    if isinstance(value, str):
        raise TTMError(
            f"The coefficient of `{name}` is the string {value!r}. Write it as a function, "
            "such as `lambda t: jnp.cos(2 * t)`."
        )
    if not callable(value):
        if np.ndim(value) != 0:
            raise TTMError(
                f"The coefficient of `{name}` is an array. For samples, use "
                "ttmjax.Sampled(times, values)."
            )
        return Constant(value)
    try:
        function = TracedFunction(value)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TTMError(
            f"The coefficient of `{name}` cannot be traced by JAX. Write it with jax.numpy in "
            "place of numpy, scipy or math, and jnp.where in place of `if`, or tabulate it "
            "with ttmjax.Sampled(times, values)."
        ) from error
    except TypeError as error:
        raise TTMError(
            f"The coefficient of `{name}` must be a function of t alone, but calling it gave: "
            f"{error}. Bind other arguments with a lambda or functools.partial."
        ) from error
    shape = function.program.jaxpr.outvars[0].aval.shape
    if shape != ():
        raise TTMError(
            f"The coefficient of `{name}` must return one number, but gives shape {shape}. "
            "Write the term as a pair (operator, function)."
        )
    return function
