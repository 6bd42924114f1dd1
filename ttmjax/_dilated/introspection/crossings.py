"""The times at which a traced function switches or peaks, read from its operations.

Up to its next such time, `abs(t % period - delay) - width` is a straight line in `t`. Its zero
follows from its value and slope, however narrow the pulse is, and has a derivative. A condition
such as `cos(w * t) > 0.99` is no such line, and is left to the search in `curves.py`.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float

from .interpreter import COMPARISONS, RESHAPES, Interpreter, nested

# Operations that keep a line straight between crossings. A product needs one fixed factor.
_STRAIGHT = {"add", "sub", "neg", "abs", "max", "min", "select_n", "mul", "div", "rem"} | RESHAPES
_STEPPED = {"floor", "ceil", "round", "sign"}
# These jump where their first argument changes sign. `signbit` is a bitcast.
_SIGNED = {"sign", "atan2", "bitcast_convert_type"}
# These can make a narrow peak of a broad zero, and so can whatever has a custom derivative.
_SHARPENING = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "cosh", "atan", "pow"}
_SHARPENING |= {"rsqrt", "custom_jvp_call", "custom_vjp_call"}
# A longer table is left to the probes, as each entry would cost a step.
_LONGEST_TABLE = 4096


class _Value(NamedTuple):
    """It is fixed between crossings, unless it has a slope or is curved."""

    value: Any
    slope: Array | None = None
    curved: bool = False
    origins: tuple["_Origin", ...] = ()


class _Origin(NamedTuple):
    """A curved sum, or the phase of a sine, that a value was computed from."""

    value: Array
    is_phase: bool


class Curves(NamedTuple):
    """Values that are not straight in time."""

    gaps: Float[Array, " gaps"]  # a condition or a whole number changes with `gap > 0`
    zeros: Float[Array, " zeros"]  # a narrow peak may lie where one vanishes
    phases: Float[Array, " phases"]  # how quickly the others can turn


class Crossings(NamedTuple):
    """Times, of which some are infinite or lie in the past."""

    edges: Float[Array, " edges"]  # where a condition or a whole number changes
    centres: Float[Array, " centres"]  # where a sum passes through zero, as `t - t0` does
    curves: Curves


def _gap(name: str, values: list[Array]) -> Array | None:
    """What changes sign where an operation switches, with zero on the same side as it has it."""
    if name in COMPARISONS:
        return values[1] - values[0] if name in ("lt", "ge") else values[0] - values[1]
    return values[0] if name in _SIGNED else None


def _count(name: str, values: list[Array], result: Array) -> Array | None:
    """What passes through a whole number where an operation jumps."""
    if name in ("floor", "ceil") or (name == "convert_element_type" and result.dtype.kind == "i"):
        return values[0]
    if name == "rem":
        return values[0] / values[1]
    if name in ("round", "tan"):
        return 0.5 + (values[0] if name == "round" else values[0] / jnp.pi)
    return None


def _varies(x: _Value) -> bool:
    return x.curved or x.slope is not None


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _joined(arrays: Iterable[Array]) -> Float[Array, " k"]:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, arrays)])


def _distinct(origins: Iterable[_Origin]) -> tuple[_Origin, ...]:
    return tuple({id(origin): origin for origin in origins}.values())


def _chosen(index: Array, ways: Sequence[_Value]) -> _Value:
    """One result of a `lax.cond`, from that of each branch."""
    value = jax.lax.select_n(index, *(jnp.asarray(way.value) for way in ways))
    if any(way.curved for way in ways):
        return _Value(value, None, True, _distinct(x for way in ways for x in way.origins))
    if all(way.slope is None for way in ways):
        return _Value(value)
    slopes = [jnp.zeros_like(value) + (0 if way.slope is None else way.slope) for way in ways]
    return _Value(value, jax.lax.select_n(index, *slopes))


class _Reader(Interpreter[_Value]):
    def __init__(self, program: Jaxpr, leads: Float[Array, " edges"] | None = None) -> None:
        self.program, self.leads = program, leads
        self.to_edges: list[Array] = []
        self.to_centres: list[Array] = []
        self.gaps: list[Array] = []
        # What curved conditions are made of, and what may be made into a narrow peak.
        self.watched: list[_Origin] = []
        self.sharpened: list[_Origin] = []

    def constant(self, value: Any) -> _Value:
        return _Value(value)

    def _note(self, waits: list[Array], gap: Array, slope: Array) -> None:
        moves = (slope != 0) & jnp.isfinite(gap) & jnp.isfinite(slope)
        wait = -jnp.where(moves, gap, 0) / jnp.where(moves, slope, 1)
        waits.append(jnp.where(moves, wait, jnp.inf))

    def _note_whole(self, x: Array, slope: Array) -> None:
        self._note(self.to_edges, x - jnp.where(slope > 0, jnp.floor(x) + 1, jnp.floor(x)), slope)

    def _ahead(self, inputs: list[_Value], noted: int) -> list[Any] | None:
        """The inputs a moment later, if their operation has edges past the `noted` ones."""
        if self.leads is None or len(self.to_edges) == noted:
            return None
        sizes = [waits.size for waits in self.to_edges]
        own = self.leads[sum(sizes[:noted]) : sum(sizes)]
        lead = own.reshape(-1, *self.to_edges[-1].shape).max(axis=0)
        later = lambda x: (x.value + x.slope * lead).astype(x.value.dtype)
        return [x.value if x.slope is None else later(x) for x in inputs]

    def _note_line(self, name: str, inputs: list[_Value], result: Array) -> None:
        values = [x.value for x in inputs]
        slopes = [jnp.zeros(()) if x.slope is None else x.slope for x in inputs]
        if (gap := _gap(name, values)) is not None:
            self._note(self.to_edges, gap, cast(Array, _gap(name, slopes)))
        elif (count := _count(name, values, result)) is not None:
            per_unit = 1 / values[1] if name == "rem" else 1 / jnp.pi if name == "tan" else 1
            self._note_whole(count, slopes[0] * per_unit)
        elif name == "abs":
            self._note(self.to_centres, values[0], slopes[0])

    def _note_curve(self, name: str, inputs: list[_Value], result: Array) -> None:
        values = [x.value for x in inputs]
        origins = [origin for x in inputs for origin in x.origins]
        if (gap := _gap(name, values)) is not None:
            self.gaps.append(gap)
            self.watched += origins
        elif (count := _count(name, values, result)) is not None:
            self.gaps.append(jnp.sin(jnp.pi * count))
            self.watched += [*origins, _Origin(jnp.pi * count, True)]

    def _note_switch(self, name: str, inputs: list[_Value], result: Array, curved: bool) -> None:
        if _is_real(inputs[0].value):
            (self._note_curve if curved else self._note_line)(name, inputs, result)

    def _note_rivals(self, equation: JaxprEqn, x: _Value, index: Array) -> None:
        """`argmin` and `argmax` change where another entry passes the chosen one."""
        (axis,) = equation.params["axes"]
        if x.slope is None:  # on a curve the gap to the chosen entry has no sign to change
            rival = x._replace(value=jnp.roll(x.value, 1, axis))
        else:
            chosen = lambda a: jnp.take_along_axis(a, jnp.expand_dims(index, axis), axis)
            rival = _Value(chosen(x.value), chosen(x.slope))
        self._note_switch("lt", [x, rival], index, x.curved)

    def _note_peaks(self, equation: JaxprEqn, inputs: list[_Value], result: Array) -> None:
        name = equation.primitive.name
        if name == "div":
            inputs = inputs[1:]
        elif name not in _SHARPENING and not (name == "integer_pow" and equation.params["y"] < 0):
            return
        if _is_real(result):
            self.sharpened += [origin for x in inputs for origin in x.origins]

    def _look_up(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        """`searchsorted` compares a value with the entries beside it."""
        table, key = inputs
        (index,) = self.evaluate(equation, [table.value, key.value])
        noted = len(self.to_edges)
        if _varies(key) and 0 < len(table.value) <= _LONGEST_TABLE:
            for side in (index - 1, index):
                entry = _Value(jnp.take(table.value, side, mode="clip"))
                self._note_switch("lt", [key, entry], index, key.curved)
        if ahead := self._ahead(inputs, noted):
            (index,) = self.evaluate(equation, ahead)
        return [_Value(index)]

    def apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        if name == "jit" and equation.params["name"] == "searchsorted" and len(inputs) == 2:
            return self._look_up(equation, inputs)
        if name in ("jit", "remat2"):
            return self.run(equation.params["jaxpr"], inputs)
        if name == "cond":
            branches = [self.run(branch, inputs[1:]) for branch in equation.params["branches"]]
            return [_chosen(inputs[0].value, ways) for ways in zip(*branches, strict=True)]
        values = [x.value for x in inputs]
        if "callback" in name or name == "custom_vjp_call":  # these have no slope to offer
            values = [jax.lax.stop_gradient(x.value) if _varies(x) else x.value for x in inputs]
        results = self.evaluate(equation, values)
        moving = [k for k, x in enumerate(inputs) if x.slope is not None]
        curved = any(x.curved for x in inputs)
        curved |= (name == "mul" and len(moving) == 2) or (name in ("div", "rem") and 1 in moving)
        if not (results and (moving or curved)):  # a debugging callback has no results
            return list(map(_Value, results))
        noted = len(self.to_edges)
        self._note_switch(name, inputs, results[0], curved)
        if ahead := self._ahead(inputs, noted):
            results = self.evaluate(equation, ahead)
        if name in ("argmin", "argmax"):
            self._note_rivals(equation, inputs[0], results[0])
        self._note_peaks(equation, inputs, results[0])
        if not curved and name in _STRAIGHT and results[0].dtype.kind == "f":

            def of_moving(*given: Array) -> Array:
                merged = dict(enumerate(values)) | dict(zip(moving, given, strict=True))
                return self.evaluate(equation, list(merged.values()))[0]

            slopes = [inputs[k].slope for k in moving]
            _, slope = jax.jvp(of_moving, [values[k] for k in moving], slopes)
            if name in ("add", "sub"):
                self._note(self.to_centres, results[0], slope)
            return [_Value(results[0], slope)]
        origins = _distinct(origin for x in inputs for origin in x.origins)
        if name in ("sin", "cos", "add", "sub") and _is_real(results[0]):
            is_phase = name in ("sin", "cos")
            origins += (_Origin(values[0] if is_phase else results[0], is_phase),)
        varies = lambda x: name not in _STEPPED and jnp.issubdtype(x.dtype, jnp.inexact)
        return [_Value(x, None, True, origins) if varies(x) else _Value(x) for x in results]

    def curves(self) -> Curves:
        # Both a sine's zeros and its extremes can be made into peaks.
        zeros = [jnp.sin(2 * x) if is_phase else x for x, is_phase in _distinct(self.sharpened)]
        phases = [x for x, is_phase in _distinct(self.watched + self.sharpened) if is_phase]
        return Curves(_joined(self.gaps), _joined(zeros), _joined(phases))

    def at(self, numbers: Sequence[Any], t: Float[Array, ""]) -> Any:
        return self.run(self.program, [*map(_Value, numbers), _Value(t, jnp.ones_like(t))])[0].value


def crossings(jaxpr: Jaxpr, numbers: Sequence[Any], t: Float[Array, ""]) -> Crossings:
    """Where the straight lines of a program of `numbers` and `t` lead, as seen from `t`."""
    reader = _Reader(jaxpr)
    reader.at(numbers, t)
    return Crossings(t + _joined(reader.to_edges), t + _joined(reader.to_centres), reader.curves())


def advanced(
    jaxpr: Jaxpr, numbers: Sequence[Any], t: Float[Array, ""], leads: Float[Array, " edges"]
) -> Array:
    """The program's value at `t`, if the operation behind each edge were ahead by its lead."""
    value = _Reader(jaxpr, leads).at(numbers, t)
    return jnp.asarray(value, complex if jnp.iscomplexobj(value) else float)


def hides_conditions(jaxpr: Jaxpr) -> bool:
    """Whether one of the user's loops compares real numbers, where `crossings` cannot look."""
    loops = [equation for equation in jaxpr.eqns if equation.primitive.name in ("scan", "while")]
    return any(
        equation.primitive.name in COMPARISONS | _STEPPED | {"rem"}
        and _is_real(equation.invars[0].aval)
        for loop in loops
        for equation in nested(loop)
    )
