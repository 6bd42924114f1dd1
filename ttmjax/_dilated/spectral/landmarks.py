"""The frequencies at which a density may have a line, read from its formula. Traced code.

However narrow a line is, it lies where some sum passes through zero, as `ω - ω₀`, `ω² - ω₀²` and
`ln ω - ln ω₀` do, or where a condition changes. Undoing the steps from ω to there gives its place.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float

from ..._core.precision import compiled
from ..drives.functions import numbers_of
from ..introspection.interpreter import COMPARISONS, RESHAPES, Interpreter
from .densities import Density, Function, Lorentzian, Sum, Underdamped

# Edges at these relative distances from a line resolve it, whatever its width.
LADDER = np.outer([-1, 1], np.geomspace(1e-12, 1e-2, 22)).ravel()

# The operand that gives the result y, for a fixed other operand c on the right and on the left.
_BINARY: dict[str, tuple[Callable, Callable]] = {
    "add": (lambda y, c: y - c, lambda y, c: y - c),
    "sub": (lambda y, c: y + c, lambda y, c: c - y),
    "mul": (lambda y, c: y / c, lambda y, c: y / c),
    "div": (lambda y, c: y * c, lambda y, c: c / y),
    "pow": (lambda y, c: y ** (1 / c), lambda y, c: jnp.log(y) / jnp.log(c)),
}
_UNARY: dict[str, Callable] = {
    "neg": jnp.negative,
    "log": jnp.exp,
    "exp": jnp.log,
    "sqrt": jnp.square,
    "square": jnp.sqrt,
}


class _Varying(NamedTuple):
    """A value that depends on ω, and the ω at which it equals a given one, if that is known."""

    inverse: Callable[[Any], Array] | None


def _undoing(equation: JaxprEqn, inputs: list[Any]) -> Callable | None:
    """From the result of an operation to its varying operand."""
    name, fixed = equation.primitive.name, [x for x in inputs if not isinstance(x, _Varying)]
    if name in _BINARY and fixed:
        return lambda y: _BINARY[name][not isinstance(inputs[0], _Varying)](y, fixed[0])
    if name == "mul" and inputs[0] is inputs[1]:
        return jnp.sqrt
    if name == "integer_pow" and equation.params["y"]:
        return lambda y: y ** (1 / equation.params["y"])
    before: Any = equation.invars[0].aval
    after: Any = equation.outvars[0].aval
    if name in RESHAPES | {"abs"} and (before.size == 1 or before.shape == after.shape):
        return lambda y: y
    return _UNARY.get(name)


class _Inverter(Interpreter[Any]):
    def __init__(self, program: Jaxpr, found: list[Array]) -> None:
        self.program, self.found = program, found

    def constant(self, value: Any) -> Any:
        return value

    def apply(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, varying = equation.primitive.name, [x for x in inputs if isinstance(x, _Varying)]
        if not varying:
            return self.evaluate(equation, inputs)
        if name == "jit":
            return self.run(equation.params["jaxpr"], inputs)
        inverse, fixed = varying[0].inverse, [x for x in inputs if not isinstance(x, _Varying)]
        if inverse is not None and fixed and name in COMPARISONS:
            self.found.append(inverse(fixed[0]))
        if inverse is None or (undo := _undoing(equation, inputs)) is None:
            return [_Varying(None)] * len(equation.outvars)
        if name in ("add", "sub"):
            self.found.append(inverse(undo(jnp.zeros(()))))
        return [_Varying(lambda y: inverse(undo(y)))]


def parts_of(density: Density) -> list[Density]:
    if isinstance(density, Sum):
        return [leaf for part in density.parts for leaf in parts_of(part)]
    return [density]


@compiled
def landmarks(density: Density) -> Float[Array, " k"]:
    """The places of a density's lines, among numbers that are not positive or not finite."""
    found = [jnp.zeros(0)]
    for part in parts_of(density):
        if isinstance(part, Underdamped):
            found.append(jnp.asarray(part.frequency))
        elif isinstance(part, Lorentzian):
            found.append(jnp.asarray(part.center))
        elif isinstance(part, Function):
            jaxpr = part.function.program.jaxpr
            _Inverter(jaxpr, found).run(jaxpr, [*numbers_of(part.function), _Varying(lambda y: y)])
    # The pole of a complex Lorentzian lies beside its line.
    return jnp.concatenate([jnp.real(places).ravel() for places in found])
