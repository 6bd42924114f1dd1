"""The times at which a traced function switches or peaks, read from its operations.

Up to its next such time, `abs(t % period - delay) - width` is a straight line in `t`. Its zero
follows from its value and slope, however narrow the pulse is, and has a derivative.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, Float

_COMPARISONS = {"lt", "le", "gt", "ge", "max", "min"}
# Operations that keep a line straight between crossings. A product needs one fixed factor.
_STRAIGHT = {"add", "sub", "neg", "abs", "max", "min", "select_n", "mul", "div", "rem", "copy"}
_STRAIGHT |= {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze"}
_STEPPED = {"floor", "ceil", "round", "sign"}


class _Value(NamedTuple):
    """It is fixed between crossings, unless it has a slope or is curved."""

    value: Any
    slope: Array | None = None
    curved: bool = False


class Crossings(NamedTuple):
    """Times, of which some are infinite or lie in the past."""

    edges: Float[Array, " edges"]  # where a condition or a whole number changes
    centres: Float[Array, " centres"]  # where a sum passes through zero, as `t - t0` does


class _Reader:
    def __init__(self, template: Jaxpr) -> None:
        self.template = template
        self.to_edges, self.to_centres = [jnp.zeros(0)], [jnp.zeros(0)]

    def _note(self, waits: list[Array], gap: Array, slope: Array) -> None:
        moves = (slope != 0) & jnp.isfinite(gap) & jnp.isfinite(slope)
        wait = -jnp.where(moves, gap, 0) / jnp.where(moves, slope, 1)
        waits.append(jnp.where(moves, wait, jnp.inf).ravel())

    def _note_whole(self, x: Array, slope: Array) -> None:
        self._note(self.to_edges, x - jnp.where(slope > 0, jnp.floor(x) + 1, jnp.floor(x)), slope)

    def _note_crossing(self, name: str, values: list[Array], slopes: list[Array]) -> None:
        if name in _COMPARISONS:
            self._note(self.to_edges, values[0] - values[1], slopes[0] - slopes[1])
        elif name in ("sign", "abs"):
            self._note(self.to_edges if name == "sign" else self.to_centres, values[0], slopes[0])
        elif name in _STEPPED:
            self._note_whole(values[0] + 0.5 * (name == "round"), slopes[0])
        elif name == "rem":
            self._note_whole(values[0] / values[1], slopes[0] / values[1])

    def _apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        if name == "jit":
            inner = equation.params["jaxpr"]
            return self.run(inner.jaxpr, [*map(_Value, inner.consts), *inputs])
        fresh = [Var(atom.aval) for atom in equation.invars]
        alone = self.template.replace(
            invars=fresh, outvars=equation.outvars, eqns=[equation.replace(invars=[*fresh])]
        )
        values = [x.value for x in inputs]
        results = jax.core.eval_jaxpr(alone, [], *values)
        moving = [k for k, x in enumerate(inputs) if x.slope is not None]
        curved = any(x.curved for x in inputs)
        curved |= (name == "mul" and len(moving) == 2) or (name in ("div", "rem") and 1 in moving)
        if moving and not curved:
            slopes = [jnp.zeros(()) if x.slope is None else x.slope for x in inputs]
            self._note_crossing(name, values, slopes)
            if name == "convert_element_type" and results[0].dtype.kind == "i":
                self._note_whole(values[0], slopes[0])
            if name in _STRAIGHT and results[0].dtype.kind == "f":

                def of_moving(*given: Array) -> Array:
                    merged = dict(enumerate(values)) | dict(zip(moving, given, strict=True))
                    return jax.core.eval_jaxpr(alone, [], *merged.values())[0]

                _, slope = jax.jvp(
                    of_moving, [values[k] for k in moving], [slopes[k] for k in moving]
                )
                if name in ("add", "sub"):
                    self._note(self.to_centres, results[0], slope)
                return [_Value(results[0], slope)]
        varies = (curved or bool(moving)) and name not in _STEPPED
        return [_Value(x, curved=varies and jnp.issubdtype(x.dtype, jnp.inexact)) for x in results]

    def run(self, jaxpr: Jaxpr, arguments: list[_Value]) -> list[_Value]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))
        read = lambda atom: _Value(atom.val) if isinstance(atom, Literal) else known[atom]
        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))


def crossings(jaxpr: Jaxpr, numbers: Sequence[Any], t: Float[Array, ""]) -> Crossings:
    """Where the straight lines of a program of `numbers` and `t` lead, as seen from `t`."""
    t, reader = jax.lax.stop_gradient(t), _Reader(jaxpr)
    reader.run(jaxpr, [*map(_Value, numbers), _Value(t, jnp.ones_like(t))])
    return Crossings(t + jnp.concatenate(reader.to_edges), t + jnp.concatenate(reader.to_centres))
