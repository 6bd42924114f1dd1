"""The interpreter of jaxprs. A subclass says what it carries through each operation."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

COMPARISONS = {"lt", "le", "gt", "ge", "max", "min"}
RESHAPES = {"convert_element_type", "copy", "broadcast_in_dim", "reshape", "squeeze"}

Value = TypeVar("Value")


class Interpreter(abc.ABC, Generic[Value]):
    program: Jaxpr  # the outermost one, whose numbers are all arguments

    @abc.abstractmethod
    def constant(self, value: Any) -> Value:
        """A number of the program, as one of this interpreter's values."""

    @abc.abstractmethod
    def apply(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        """The results of one operation."""

    def evaluate(self, equation: JaxprEqn, values: Sequence[Any]) -> list[Any]:
        """The results of one operation on plain arrays."""
        fresh = [Var(atom.aval) for atom in equation.invars]
        alone = [equation.replace(invars=[*fresh])]
        program = self.program.replace(invars=fresh, outvars=equation.outvars, eqns=alone)
        return jax.core.eval_jaxpr(program, [], *values)

    def run(self, program: Any, arguments: list[Value]) -> list[Value]:
        """The results of a jaxpr, which may hold constants of its own."""
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = [*map(self.constant, constants), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))
        read = lambda atom: self.constant(atom.val) if isinstance(atom, Literal) else known[atom]
        for equation in jaxpr.eqns:
            results = self.apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))


def nested(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """All the operations inside a loop, a call or a branch."""
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from (inner, *nested(inner))
