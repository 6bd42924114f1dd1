"""Plain functions of time as coefficients.

A function is traced once, and every number in it becomes a pytree leaf. A function that `jit`
knew only by identity would recompile for each new lambda, and keep stale global values.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import Array, Float, Inexact

from ..._core.checks.arguments import unwrap
from ..._core.checks.tracing import at_once, is_concrete, is_key
from ..._core.precision import compiled, epsilon
from ..._core.types import AnyArray, ArrayLike
from ..introspection.crossings import Crossings, Curves, advanced, crossings
from ..introspection.curves import moving_zero, next_zero, vanishing_gap
from ..introspection.ties import first_edge
from .coefficients import Coefficient, NextStop, soft_delay, stops_at

# Samples taken across each interval in search of features that an adaptive step could miss.
_PROBES = 4096
# How many zeros of its curves the checks look at.
_FORESEEN = 8


class _Program:
    """A traced function without its numbers, equal to any other of the same form."""

    def __init__(self, jaxpr: Jaxpr, generators: tuple[Any, ...]) -> None:
        self.jaxpr = jaxpr
        self.generators = generators  # for each number that is a random key, its algorithm
        slots: dict[object, int] = {}

        def numbered(variables: Sequence[Var | Literal]) -> tuple[object, ...]:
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


def _snapshot(value: AnyArray) -> AnyArray:
    """A copy in plain numbers. Random keys become integers, which NumPy can hold."""
    if not is_concrete(value):
        return jax.random.key_data(value) if is_key(value) else value
    with jax.core.eval_context():
        return np.array(jax.random.key_data(value) if is_key(value) else value)


class TracedFunction(Coefficient):
    """A snapshot of a JAX-traceable function of time, and any sorted times at which it jumps."""

    numbers: tuple[AnyArray, ...]
    switches: Float[AnyArray, " k"] | None
    program: _Program = eqx.field(static=True)

    def __init__(
        self, function: Callable[[Array], ArrayLike], switches: AnyArray | None = None
    ) -> None:
        self.switches = _snapshot(switches) if switches is not None and len(switches) else None
        # The fresh lambda defeats JAX's cache of traces, which could hold old global values.
        closed = jax.make_jaxpr(lambda t: jnp.asarray(unwrap(function(t))))(np.zeros((), float))
        variables, values = [], []

        def hoisted(atom: Var | Literal) -> Var:
            if not isinstance(atom, Literal):
                return atom
            variables.append(Var(atom.aval))
            dtype = cast(Any, atom.aval).dtype
            values.append(atom.val if is_key(atom.val) else np.array(atom.val, dtype))
            return variables[-1]

        old = closed.jaxpr
        equations = [e.replace(invars=[hoisted(atom) for atom in e.invars]) for e in old.eqns]
        outputs = [hoisted(atom) for atom in old.outvars]
        inputs = [*old.constvars, *variables, *old.invars]
        numbers = (*closed.consts, *values)
        self.numbers = tuple(map(_snapshot, numbers))
        self.program = _Program(
            type(old)(
                [], inputs, outputs, equations, old.effects, old.debug_info.with_unknown_names()
            ),
            tuple(jax.random.key_impl(n) if is_key(n) else None for n in numbers),
        )

    @property
    def result(self) -> jax.ShapeDtypeStruct:
        """The shape and type of the value at one time."""
        value = cast(Any, self.program.jaxpr.outvars[0].aval)
        return jax.ShapeDtypeStruct(value.shape, value.dtype)

    @property
    def is_complex(self) -> bool:
        return self.result.dtype.kind == "c"

    def traced(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        return _evaluate(self, jnp.asarray(t, float))

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        """Stop on each crossing and peak of roughness. A step cannot overlook where it ends."""
        frozen, start, end = jax.lax.stop_gradient((self, start, end))
        spacing, delay = (end - start) / _PROBES, soft_delay(start, end)
        reach = delay * 16 ** _rounds(start)
        # The integrator would skip an edge this close behind another stop, and lose its derivative.
        lead = 3 * delay
        values = frozen.traced(start + spacing * jnp.arange(-4, _PROBES + 5))
        roughness = jnp.abs(jnp.diff(values, 4))
        # Just outside the interval the function need not be defined.
        largest = jnp.abs(values).max(where=jnp.isfinite(values), initial=0)
        noise = max(1e-8, 1e3 * epsilon(values.dtype)) * largest
        middle = roughness[1:-1]
        peak = (middle >= roughness[:-2]) & (middle > roughness[2:]) & (middle > noise)
        marked = peak[:-2] | peak[1:-1] | peak[2:]
        # Every sixteenth of the interval is a stop, for derivatives at zero amplitude.
        index = jnp.arange(_PROBES + 1)
        marked |= index % (_PROBES // 16) == 0
        following = jax.lax.cummin(jnp.where(marked, index, _PROBES), reverse=True)

        def soft(stop: Array) -> Array:
            # The step after a stop at the very end would look past it.
            return jnp.where(stop < end - lead, stop + delay, jnp.inf)

        def next_feature(t: Array) -> Array:
            passed = jnp.floor((jax.lax.stop_gradient(t) - start) / spacing).astype(int)
            stop = following[jnp.clip(passed + 1, 0, _PROBES)]
            found = jnp.where(stop < _PROBES, start + stop * spacing, jnp.inf)
            return jnp.minimum(found, _first_after(t, _crossings(frozen, t).centres))

        def next_on_curve(t: Array, limit: Array) -> tuple[Array, Array | bool]:
            # The search passes the end of the interval, as an edge may lie just there.
            window = (end - start) / 15
            limit = jnp.minimum(jax.lax.stop_gradient(limit) + lead, t + window)
            zero = next_zero(_Curves(frozen), t, limit, delay / 4)
            if not _crossings(frozen, t).curves.gaps.size:
                return soft(zero), False
            near = jnp.minimum(zero, limit)
            _, height = _jump_near(frozen, near, t, reach)
            marked = vanishing_gap(_Curves(frozen), near + delay, reach + 1e-6 * window)
            is_edge = (zero <= limit) & (height > noise) & marked.any()
            # Elsewhere the function may be singular, which would spoil a gradient.
            at = jnp.where(is_edge, near + delay, t + 0.382 * (near - t))
            moving = moving_zero(_Curves(self), at, marked & is_edge)
            return jnp.where(is_edge, near + (moving - at), soft(zero)), is_edge

        def next_stop(t: Array) -> Array:
            t = jax.lax.stop_gradient(t)
            first = soft(next_feature(t))
            if (edges := _crossings(self, t).edges).size:
                # An edge that seems just past may still lie ahead, by rounding.
                after = lambda t: first_edge(edges, t, 2 * delay, _Advanced(frozen))
                two = jax.vmap(after)(jnp.stack([t, t - reach]))
                near = jnp.minimum(jax.lax.stop_gradient(two), end + delay)
                places, heights = jax.vmap(lambda x: _jump_near(frozen, x, t, reach))(near)
                # Where nothing jumps, it must not take the place of another drive's edge.
                idle = jnp.where(near > t, delay, jnp.inf)
                # A place is itself known only within the delay.
                offsets = jnp.where(abs(places - near) > 1.5 * delay, places - near, 0)
                jumps = heights > noise
                for edge, ahead in zip(
                    two + jnp.where(jumps, offsets, idle), jumps * lead, strict=True
                ):
                    first = jnp.where(edge <= first + ahead, edge, first)
            if _has_curves(frozen, t):
                curved, is_edge = next_on_curve(t, first)
                first = jnp.where(is_edge | (curved < first), curved, first)
            if self.switches is None:
                return first
            declared = stops_at(jnp.asarray(self.switches), None)(t)
            return jnp.where(declared <= first, declared, first)

        return next_stop

    def computed_times(
        self, t: Float[AnyArray, ""], end: Float[AnyArray, ""]
    ) -> Float[AnyArray, " k"]:
        """The crossings that can be foreseen at `t`, and the first zeros of curves before `end`."""
        return at_once(_all_crossings, self, t, end)


class _Curves(eqx.Module):
    function: TracedFunction

    def __call__(self, t: Float[Array, ""]) -> Curves:
        return _crossings(self.function, t).curves


class _Advanced(eqx.Module):
    function: TracedFunction

    def __call__(self, t: Float[Array, ""], leads: Float[Array, " edges"]) -> Inexact[Array, ""]:
        return advanced(self.function.program.jaxpr, numbers_of(self.function), t, leads)


def has_edges(function: TracedFunction) -> bool:
    found = jax.eval_shape(_crossings, function, np.zeros(()))
    return function.switches is not None or bool(found.edges.size or found.curves.gaps.size)


def _has_curves(function: TracedFunction, t: Float[Array, ""]) -> bool:
    curves = _crossings(function, t).curves
    return bool(curves.gaps.size or curves.zeros.size)


def _first_after(t: Float[Array, ""], times: Float[Array, " k"]) -> Float[Array, ""]:
    return jnp.where(times > t, times, jnp.inf).min(initial=jnp.inf)


def _rounds(t: Float[Array, ""]) -> int:
    """How often the search for a jump narrows sixteenfold."""
    return 3 if t.dtype == np.float64 else 1


def _jump_near(
    function: TracedFunction, edge: Float[Array, ""], t: Float[Array, ""], reach: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The place and the height of a jump after `t`, and within `reach` of an edge.

    Rounding inside the function, as in `(t + 1000) % period`, moves it off its `edge`.
    """

    def narrow(found: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
        times = jnp.maximum(found[0] + reach * jnp.linspace(-1, 1, 17), t)
        changes = jnp.abs(jnp.diff(function.traced(times)))
        k = changes.argmax()
        return ((times[k] + times[k + 1]) / 2, changes[k]), None

    reaches = reach / 16.0 ** jnp.arange(_rounds(edge))
    return jax.lax.scan(narrow, (edge, jnp.zeros_like(edge)), reaches)[0]


def numbers_of(function: TracedFunction) -> list[AnyArray]:
    return [
        number
        if generator is None
        else jax.random.wrap_key_data(jnp.asarray(number), impl=generator)
        for number, generator in zip(function.numbers, function.program.generators, strict=True)
    ]


@jax.jit
def _crossings(function: TracedFunction, t: Float[Array, ""]) -> Crossings:
    return crossings(function.program.jaxpr, numbers_of(function), jnp.asarray(t, float))


@jax.jit
def _all_crossings(
    function: TracedFunction, t: Float[Array, ""], end: Float[Array, ""]
) -> Float[Array, " k"]:
    function, t, end = jax.lax.stop_gradient((function, jnp.asarray(t, float), end))
    straight = jnp.concatenate(_crossings(function, t)[:2])
    if not _has_curves(function, t):
        return straight

    def later(t: Array, _: None) -> tuple[Array, Array]:
        blur = soft_delay(t, end)
        zero = next_zero(_Curves(function), t + 2 * blur, jnp.asarray(end, float), blur / 4)
        return jnp.minimum(zero, end), zero

    return jnp.concatenate([straight, jax.lax.scan(later, t, length=_FORESEEN)[1]])


@compiled
def _evaluate(function: TracedFunction, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
    numbers = numbers_of(function)

    def at(t: Array) -> Array:
        (value,) = jax.core.eval_jaxpr(function.program.jaxpr, [], *numbers, t)
        return jnp.asarray(value, complex if jnp.iscomplexobj(value) else float)

    if t.ndim == 0:
        return at(t)
    values = jax.vmap(at)(t.ravel())
    return values.reshape(*t.shape, *values.shape[1:])
