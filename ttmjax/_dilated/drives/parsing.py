"""A Hamiltonian and jump operators, read from the lists that users write."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from ..._core.checks.arguments import as_array, as_count, unwrap
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError, warn
from ..._core.linalg import dagger
from ..._core.peers import require_joint_space, tensor_factors
from ..._core.precision import epsilon
from ..._core.types import CoefficientLike, OperatorLike, TermsLike
from ..introspection.crossings import hides_conditions
from .coefficients import Coefficient, Constant
from .functions import TracedFunction
from .host_functions import HostFunction, Source, no_derivative
from .peers import Arguments, bound, is_time_dependent, pieces_of
from .terms import Jump, Term


class _Entry(NamedTuple):
    """One term as it was given, with the name that messages use for it."""

    label: str
    operator: OperatorLike
    coefficient: Coefficient


class Equation(NamedTuple):
    """The checked parts of a Lindblad equation."""

    terms: tuple[Term, ...]
    channels: tuple[Jump, ...]
    dims: tuple[int, int]
    rounding: float  # the relative defect in H that the precision of its input explains


def _shape(value: object) -> tuple[int, ...] | None:
    """An array's shape. A Pulse has a `shape` of another kind."""
    shape = getattr(value, "shape", None)
    return shape if isinstance(shape, tuple) else None


def _is_operator(value: object) -> bool:
    """Whether `value` is one matrix, rather than a list of terms or a pair."""
    if not isinstance(value, list | tuple):
        return len(_shape(value) or ()) == 2

    def is_number(entry: object) -> bool:
        return isinstance(entry, numbers.Number) or _shape(entry) == ()

    def is_row(row: object) -> bool:
        if isinstance(row, list | tuple):
            return all(map(is_number, row))
        return len(_shape(row) or ()) == 1

    return len(value) > 0 and all(map(is_row, value))


def _is_function(value: object) -> bool:
    """A Qobj is callable too, but has a shape."""
    return callable(value) and _shape(value) is None


def _is_pair(value: object) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) == 2
        and _is_operator(value[0])
        and len(_shape(value[1]) or ()) < 2
        and not isinstance(value[1], list | tuple)
    )


def _gives_operators(value: object, name: str, args: Arguments | None) -> bool:
    if not _is_function(value) or isinstance(value, Coefficient):
        return False
    function = bound(value, args, name)
    traced = _traced(function)
    return len((Source(function, name) if traced is None else traced.result).shape) == 2


def _items(value: Any, name: str) -> list[tuple[str, Any]]:
    """The members of a list with their labels, or `value` alone if it is one term."""
    is_term = _is_operator(value) or _is_pair(value) or is_time_dependent(value)
    if is_term or not hasattr(value, "__iter__"):
        return [(name, value)]
    return [(f"{name}[{index}]", item) for index, item in enumerate(value)]


def _jump_items(jumps: Any, args: Arguments | None) -> list[tuple[str, Any]]:
    """As in QuTiP, the list `[A, f]` is two jumps if f gives operators."""
    if isinstance(jumps, list) and _is_pair(jumps) and _gives_operators(jumps[1], "jumps[1]", args):
        return [(f"jumps[{index}]", jump) for index, jump in enumerate(jumps)]
    return _items(jumps, "jumps")


def _refuse_batch(value: object, name: str) -> None:
    shape = _shape(value) or ()
    if len(shape) > 2:
        raise TTMError(
            f"`{name}` has shape {shape}, which is a batch of operators. Build one Model for each, "
            "inside jax.vmap or ttmjax.sweep. For a sum of operators, give a list."
        )


def _traced(function: Callable[..., Any]) -> TracedFunction | None:
    try:
        return TracedFunction(function)
    except Exception:  # NumPy, math and SciPy each refuse a tracer in their own way
        return None


def _changed_by_tracing(function: Callable[..., Any], traced: TracedFunction) -> bool:
    """Whether plain Python means something else than its trace does.

    To JAX `True + True` is `True`, `except` catches the refusal of a tracer, and a random number
    is drawn once.
    """
    if not is_concrete(traced) or traced.result.shape != ():
        return False
    operations = {equation.primitive.name for equation in traced.program.jaxpr.eqns}
    if "not" in operations:  # `~` is meant as JAX reads it
        return False
    plain: list[bool] = []
    # Staged, so that any jax.numpy in the function compiles nothing.
    with contextlib.suppress(Exception):
        jax.make_jaxpr(lambda: plain.append(not isinstance(unwrap(function(0.618)), jax.Array)))()
    if plain == [False] and "or" not in operations:
        return False
    try:
        source = Source(function, "")
    except TTMError:
        return False
    named = source.named_times[:: 1 + len(source.named_times) // 128]
    times = np.concatenate([named[:-1] + 0.382 * np.diff(named), 1.618 * named, [0.618]])
    direct = source.sample(times)
    known = np.isfinite(direct)
    return not np.allclose(traced(times)[known], direct[known], rtol=1e-3, atol=1e-30)


def as_coefficient(value: CoefficientLike, label: str, args: Arguments | None) -> Coefficient:
    """A coefficient from one of ours, a number, a string or a function of time."""
    if isinstance(value, Coefficient):
        return value
    if not (callable(value) or isinstance(value, str)):
        if np.ndim(value) != 0:
            raise TTMError(
                f"The coefficient of `{label}` is an array. For samples, use "
                "ttmjax.Sampled(times, values), or qutip.QobjEvo(terms, tlist=times) for a spline."
            )
        return Constant(value)
    function = bound(value, args, label)
    coefficient: TracedFunction | HostFunction | None = _traced(function)
    if not isinstance(coefficient, TracedFunction) or _changed_by_tracing(function, coefficient):
        coefficient = HostFunction(Source(function, label))
    shape = (
        coefficient.source if isinstance(coefficient, HostFunction) else coefficient.result
    ).shape
    if shape != ():
        raise TTMError(
            f"The coefficient of `{label}` must return one number, but gives shape {shape}. "
            "Write the term as a pair (operator, function), or put a function that gives a whole "
            "operator first in its list."
        )
    if isinstance(coefficient, TracedFunction) and hides_conditions(coefficient.program.jaxpr):
        warn(
            f"The coefficient of `{label}` has a condition inside a `lax` loop, where its edges "
            "cannot be seen: a very narrow pulse may be missed, and the derivative by an edge's "
            "position is zero. Use a Python loop, or sum over an array of pulses."
        )
    return coefficient


def _misplaced_function(label: str) -> TTMError:
    return TTMError(
        f"`{label}` has a function where an operator belongs. Write a time-dependent term as a "
        "pair with the operator first, as in [H0, (H1, f)]."
    )


def _operator_function(value: object, label: str, args: Arguments | None) -> _Entry:
    """A function that gives a whole operator. One of its values stands in for the operator."""
    function = bound(value, args, label)
    traced = _traced(function)
    if traced is not None and traced.result.shape == ():
        raise _misplaced_function(label)
    if not is_concrete(traced):
        raise no_derivative(label)
    source = Source(function, label, None if traced is None else traced.on_host)
    if source.shape == ():
        raise _misplaced_function(label)
    return _Entry(label, cast(OperatorLike, source.example), HostFunction(source))


def _entries(value: Any, name: str, args: Arguments | None) -> Iterator[_Entry]:
    """The terms of one sum."""
    _refuse_batch(value, name)
    for label, item in _items(value, name):
        if is_time_dependent(item):
            _refuse_batch(item, label)
            for operator, coefficient in pieces_of(item, args, label):
                if operator is None:
                    yield _operator_function(coefficient, label, None)
                else:
                    yield _Entry(label, operator, as_coefficient(coefficient, label, None))
        elif _is_pair(item):
            if is_time_dependent(item[0]):
                raise TTMError(
                    f"`{label}` pairs a coefficient with an operator that depends on time "
                    "already. Multiply them in QuTiP or dynamiqs, and give the product."
                )
            yield _Entry(label, item[0], as_coefficient(item[1], label, args))
        elif _is_function(item):
            yield _operator_function(item, label, args)
        elif isinstance(item, list | tuple) and any(map(_is_function, item)):
            raise _misplaced_function(label)
        else:
            yield _Entry(label, item, Constant(1.0))


def _declared_dims(entries: list[_Entry]) -> tuple[int, int]:
    """`(d, e)` from the operators' tensor factors: two are system and environment."""
    for entry in entries:
        require_joint_space(entry.operator, entry.label, (1, 1))  # refuses only superoperators
    declared = {tuple(tensor_factors(entry.operator) or ()) for entry in entries} - {()}
    splits = {factors for factors in declared if len(factors) > 1} or declared
    if len(splits) == 1 and len(factors := min(splits)) <= 2:
        return factors[0], math.prod(factors[1:])
    found = " and ".join(str(list(factors)) for factors in sorted(splits))
    cause = f"the tensor factors {found} do not say" if splits else "plain arrays do not say"
    raise TTMError(
        f"`dims` is needed, as {cause} where the system ends. Give dims=(d, e), the dimensions "
        "of the system, which comes first, and of its environment. With none, give (d, 1)."
    )


def as_dims(dims: Any) -> tuple[int, int]:
    if np.shape(dims) != (2,):
        raise TTMError(f"`dims` must be (d, e), for system and environment, but got {dims}.")
    return as_count(dims[0], "dims[0]", 1), as_count(dims[1], "dims[1]", 1)


def _as_term(entry: _Entry, dims: tuple[int, int], dtype: np.dtype) -> tuple[Term, float]:
    """A term, with the rounding unit of the numbers it came in."""
    require_joint_space(entry.operator, entry.label, dims)
    matrix, size = as_array(entry.operator, entry.label), dims[0] * dims[1]
    if matrix.shape != (size, size):
        remedy = (
            "For a batch, build one Model for each member, inside jax.vmap or ttmjax.sweep."
            if matrix.ndim > 2
            else "Operators act on system ⊗ environment: extend one with kron and an identity, "
            "and give a time-dependent term as a pair (operator, function)."
        )
        raise TTMError(
            f"`{entry.label}` has shape {matrix.shape}, but dims={dims} needs ({size}, {size}). "
            f"{remedy}"
        )
    term = Term(matrix.astype(dtype), entry.coefficient)
    return term, max(epsilon(matrix.dtype), epsilon(dtype))


def not_hermitian(detail: str) -> TTMError:
    return TTMError(
        f"`H` is not Hermitian: {detail}. Add each term's Hermitian conjugate, and describe "
        "loss with `jumps`."
    )


def _require_hermitian(terms: tuple[Term, ...], rounding: float) -> None:
    """Terms that could cancel each other's defects are judged later, on the grid's times."""
    if not is_concrete(terms) or any(t.coefficient.is_complex for t in terms if not t.is_constant):
        return
    fixed = [t.coefficient(0.0) * t.operator for t in terms if t.is_constant]
    parts = [t.operator for t in terms if not t.is_constant]
    parts += [sum(fixed[1:], fixed[0])] if fixed else []
    defects = [np.abs(part - dagger(part)).max() for part in parts]
    faulty = [d for d, p in zip(defects, parts, strict=True) if d > rounding * abs(p).max()]
    if len(faulty) == 1:
        raise not_hermitian(f"it differs from its adjoint by {faulty[0]:.3g}")


def parse_equation(
    H: TermsLike,
    jumps: TermsLike | None,
    dims: tuple[int, int] | None,
    dtype: np.dtype,
    system_only: bool,
    args: Arguments | None,
) -> Equation:
    """Check and convert the arguments of a `Model`.

    Without `dims` the operators must tell, or with `system_only` they act on the system alone.
    """
    if args is not None and not isinstance(args, Mapping):
        raise TTMError(f"`args` must be a dictionary of names and values, but got {args!r:.60}.")
    hamiltonian = list(_entries(H, "H", args))
    if not hamiltonian:
        raise TTMError("`H` is empty. For no Hamiltonian, give a matrix of zeros.")
    sums = []
    for label, jump in _jump_items(() if jumps is None else jumps, args):
        sums.append(list(_entries(jump, label, args)))
        if not sums[-1]:
            raise TTMError(f"`{label}` is empty. Give an operator, or leave it out.")
    if dims is None and system_only:
        label, operator, _ = hamiltonian[0]
        dims = (max(as_array(operator, label).shape, default=1), 1)
    given = as_dims(_declared_dims(sum(sums, hamiltonian)) if dims is None else dims)
    terms, roundings = zip(*(_as_term(entry, given, dtype) for entry in hamiltonian), strict=True)
    rounding = max(1e-10, 30 * max(roundings))
    _require_hermitian(terms, rounding)
    channels = (Jump(tuple(_as_term(entry, given, dtype)[0] for entry in sum_)) for sum_ in sums)
    return Equation(terms, tuple(channels), given, rounding)
