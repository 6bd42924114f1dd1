"""A Hamiltonian and jump operators, read from the lists that users write."""

import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks.arguments import as_array, as_count
from ..._core.checks.peers import declares_form, require_joint_space, tensor_factors
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.linalg import dagger
from ..._core.precision import epsilon
from ..._core.types import CoefficientLike, OperatorLike, TermsLike
from .functions import as_coefficient
from .terms import Jump, Term


class _Entry(NamedTuple):
    """One term as it was given, with the name that messages use for it."""

    label: str
    operator: OperatorLike
    coefficient: CoefficientLike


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


def _items(value: Any, name: str) -> list[tuple[str, Any]]:
    """The members of a list with their labels, or `value` alone if it is one term."""
    if callable(value) and not hasattr(value, "full"):
        raise TTMError(
            f"`{name}` is a {type(value).__name__}. Write it as a list such as [H0, (H1, f)], "
            "with constant operators and functions f(t) that return numbers."
        )
    if isinstance(value, list | tuple) and len(value) == 2 and _is_function(value[0]):
        return [(name, value)]  # a pair in the wrong order
    if _is_operator(value) or _is_pair(value) or not hasattr(value, "__iter__"):
        return [(name, value)]
    return [(f"{name}[{index}]", item) for index, item in enumerate(value)]


def _entries(value: Any, name: str) -> Iterator[_Entry]:
    """The terms of one sum."""
    shape = _shape(value) or ()
    if len(shape) > 2:
        raise TTMError(
            f"`{name}` has shape {shape}, which is a batch of operators. Build one Model for each, "
            "inside jax.vmap or ttmjax.sweep. For a sum of operators, give a list."
        )
    for label, item in _items(value, name):
        members = item if isinstance(item, list | tuple) else [item]
        if _is_pair(item):
            yield _Entry(label, *item)
        elif any(map(_is_function, members)):
            raise TTMError(
                f"`{label}` has a function where an operator belongs. Write a time-dependent term "
                "as a pair with the operator first, as in [H0, (H1, f)]."
            )
        else:
            yield _Entry(label, item, 1.0)


def _declared_dims(entries: list[_Entry]) -> tuple[int, int]:
    """`(d, e)` from the operators' tensor factors: two are system and environment."""
    plain = (entry.operator for entry in entries if not declares_form(entry.operator))
    declared = {tuple(factors) for factors in map(tensor_factors, plain) if factors}
    splits = {factors for factors in declared if len(factors) > 1} or declared
    if len(splits) == 1 and len(factors := min(splits)) <= 2:
        return factors[0], math.prod(factors[1:])
    found = " and ".join(str(list(factors)) for factors in sorted(splits))
    cause = f"the tensor factors {found} do not say" if splits else "plain arrays do not say"
    raise TTMError(
        f"`dims` is needed, as {cause} where the system ends. Give dims=(d, e), the dimensions "
        "of the system, which comes first, and of its environment."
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
    term = Term(matrix.astype(dtype), as_coefficient(entry.coefficient, entry.label))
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
    system_only: bool = False,
) -> Equation:
    """Check and convert the arguments of a `Model`.

    Without `dims` the operators must tell, or with `system_only` they act on the system alone.
    """
    hamiltonian = list(_entries(H, "H"))
    if not hamiltonian:
        raise TTMError("`H` is empty. For no Hamiltonian, give a matrix of zeros.")
    sums = []
    for label, jump in _items(() if jumps is None else jumps, "jumps"):
        sums.append(list(_entries(jump, label)))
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
