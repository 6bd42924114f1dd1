"""A while loop with derivatives of any order in both modes, which cost only the turns it takes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Int

from .custom_call import Tangents, custom_call, replaced

_State = TypeVar("_State")
# The leaves of the state, which may be followed by all that the loop closes over.
_Values = list[Array]

# The way back stores a state for each digit in each place of a turn's number. Digits are octal.
_BITS, _DIGITS = 3, 7


def reversible_while(
    running: Callable[[_State], Bool[Array, ""]],
    body: Callable[[_State], _State],
    state: _State,
    most: int,
) -> _State:
    """`lax.while_loop`, for a loop that ends within `most` turns.

    A gradient stores 7 log₈(most) states, and takes about log₈(turns) more passes through the loop.
    """
    leaves, structure = jax.tree.flatten(state)
    values = [jax.lax.convert_element_type(leaf, jax.typeof(leaf).dtype) for leaf in leaves]
    state, carried = jax.tree.unflatten(structure, values), len(values)

    def opened(function: Callable[[_State], Any]) -> Callable[[_Values], _Values]:
        """The function on all values, to which those that it closes over are added."""
        traced = jax.make_jaxpr(function)(state)
        jaxpr, own = traced.jaxpr, slice(len(values), len(values) + len(traced.consts))
        values.extend(traced.consts)
        return lambda given: jax.core.eval_jaxpr(jaxpr, given[own], *given[:carried])

    test, step = opened(running), opened(body)
    loop = _Loop(lambda given: test(given)[0], step, carried, most)
    return jax.tree.unflatten(structure, loop.run(values))


def _moving(function: Callable[[_Values], Any], values: _Values, places: list[int]) -> Callable:
    """The function of the values at these places alone."""
    return lambda *moved: function(replaced(values, places, moved))


@dataclasses.dataclass(frozen=True, eq=False)
class _Loop:
    running: Callable[[_Values], Bool[Array, ""]]
    body: Callable[[_Values], _Values]
    carried: int  # how many of the values are the state
    most: int

    def run(self, values: _Values) -> _Values:
        def plain(*values: Array) -> _Values:
            state, fixed = list(values[: self.carried]), list(values[self.carried :])
            running = lambda state: self.running(state + fixed)
            return jax.lax.while_loop(running, lambda state: self.body(state + fixed), state)

        return custom_call(plain, values, self.derivative)

    def derivative(self, values: _Values, tangents: Tangents) -> tuple[_Values, Tangents]:
        given = [k for k, tangent in enumerate(tangents) if tangent is not None]
        linear = _Linearised(self, self.moved_by(values, given))
        first = [tangents[k] if k in given else jnp.zeros_like(values[k]) for k in linear.moving]
        last = custom_call(linear.push, [*values, *first], None, linear.pull, len(values))
        return self.run(values), replaced([None] * self.carried, linear.in_state, last)

    def moved_by(self, values: _Values, moving: list[int]) -> list[int]:
        """The values that have a tangent after any number of turns, if those `moving` have one."""
        found, watched = set(moving), jax.custom_jvp(lambda *state: state)

        @functools.partial(watched.defjvp, symbolic_zeros=True)
        def _(state: tuple[Array, ...], slopes: tuple[Any, ...]) -> tuple[Any, Any]:
            found.update(k for k, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero))
            return state, slopes

        def turn(values: _Values) -> object:
            moved, body = [values[k] for k in moving], lambda given: watched(*self.body(given))
            return jax.jvp(_moving(body, values, moving), moved, moved)

        jax.eval_shape(turn, values)
        return moving if len(found) == len(moving) else self.moved_by(values, sorted(found))


class _WayBack(NamedTuple):
    turn: Int[Array, ""]  # the next to be taken
    due: Int[Array, ""]  # the next to be undone, once the last is known
    stored: _Values
    cotangents: _Values


def _slot(turn: Int[Array, ""]) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """Where the state before a turn is stored, and the unit of its last digit that is not 0."""
    place = jnp.where(turn == 0, 0, jax.lax.population_count(~turn & (turn - 1)) // _BITS)
    return place * _DIGITS + (turn >> _BITS * place & _DIGITS), np.int32(1) << _BITS * place


@dataclasses.dataclass(frozen=True, eq=False)
class _Linearised:
    """A loop's derivative, from the tangents of the `moving` values to those in the last state."""

    loop: _Loop
    moving: list[int]

    @property
    def in_state(self) -> list[int]:
        return [k for k in self.moving if k < self.loop.carried]

    def _body(self, values: _Values) -> tuple[_Values, _Values]:
        """The moving part of the next state, and all of it."""
        state = self.loop.body(values)
        return [state[k] for k in self.in_state], state

    def push(self, *arguments: Array) -> _Values:
        """The arguments are the loop's values, and then the tangents."""
        loop, count, changing = self.loop, len(arguments) - len(self.moving), len(self.in_state)
        fixed, tangents = list(arguments[loop.carried : count]), list(arguments[count:])

        def turn(now: tuple[_Values, _Values]) -> tuple[_Values, _Values]:
            values = now[0] + fixed
            moved, slopes = [values[k] for k in self.moving], now[1] + tangents[changing:]
            _, later, state = jax.jvp(_moving(self._body, values, self.moving), moved, slopes, True)
            return state, later

        begin = list(arguments[: loop.carried]), tangents[:changing]
        return reversible_while(lambda now: loop.running(now[0] + fixed), turn, begin, loop.most)[1]

    def pull(self, values: _Values, cotangents: _Values) -> _Values:
        """Go forward to the last turn, and then undo the turns one by one.

        After each, the turns are taken again from the one whose number is a unit less in the last
        digit that is not 0. Its state is still stored.
        """
        loop, changing = self.loop, len(self.in_state)
        state, fixed = values[: loop.carried], values[loop.carried :]
        places = -(-loop.most.bit_length() // _BITS)
        any_running = lambda state: eqxi.unvmap_any(loop.running(state + fixed))

        def while_running(given: _Values, new: _Values, old: _Values) -> _Values:
            """In a batch, some members finish before the others, and their body may give NaN."""
            running = loop.running(given)
            return [jnp.where(running, one, other) for one, other in zip(new, old, strict=True)]

        def visit(now: _WayBack) -> _WayBack:
            (slot, unit), (following, _) = _slot(now.turn), _slot(now.turn + 1)
            read = lambda stored: jax.lax.dynamic_index_in_dim(stored, slot, keepdims=False)
            write = lambda stored, x: jax.lax.dynamic_update_index_in_dim(stored, x, following, 0)
            given = [*map(read, now.stored), *fixed]
            body = _moving(self._body, given, self.moving)
            _, back, later = jax.vjp(body, *(given[k] for k in self.moving), has_aux=True)
            later = while_running(given, later, given[: loop.carried])

            def undone(sums: _Values) -> _Values:
                pulled = back(sums[:changing])
                new = [*pulled[:changing], *map(jnp.add, pulled[changing:], sums[changing:])]
                return while_running(given, new, sums)

            due = (now.turn == now.due) | ~any_running(later)
            return _WayBack(
                jnp.where(due, now.turn - unit, now.turn + 1),
                jnp.where(due, now.turn - 1, now.due),
                list(map(write, now.stored, later)),
                jax.lax.cond(due, undone, lambda sums: sums, now.cotangents),
            )

        begin = _WayBack(
            jnp.where(any_running(state), np.int32(0), np.int32(-1)),
            jnp.int32(-1),
            [jnp.broadcast_to(x, (1 + places * _DIGITS, *x.shape)) for x in state],
            [*cotangents, *(jnp.zeros_like(values[k]) for k in self.moving[changing:])],
        )
        end = reversible_while(lambda now: now.turn >= 0, visit, begin, (1 + places) * loop.most)
        return end.cotangents
