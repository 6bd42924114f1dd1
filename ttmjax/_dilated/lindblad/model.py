"""A system and its environment under a Lindblad equation."""

import numbers
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.checks.arguments import as_array, as_count, require_type
from ..._core.checks.peers import declares_form
from ..._core.checks.tracing import is_concrete, namespace
from ..._core.errors import TTMError
from ..._core.linalg import dagger
from ..._core.precision import complex_dtype, epsilon, real_dtype, require_precision
from ..drives.coefficients import Coefficient, Constant, Rate
from ..drives.functions import as_coefficient


class Term(eqx.Module):
    """An operator on system ⊗ environment, times a function of time."""

    operator: Complex[Array, "D D"]
    coefficient: Coefficient


def _is_operator(value: Any) -> bool:
    """Whether `value` is one matrix, rather than a list of terms or a pair."""
    if not isinstance(value, list | tuple):
        return len(getattr(value, "shape", ())) == 2

    def is_number(entry: Any) -> bool:
        return isinstance(entry, numbers.Number) or getattr(entry, "shape", None) == ()

    def is_row(row: Any) -> bool:
        if isinstance(row, list | tuple):
            return all(map(is_number, row))
        return len(getattr(row, "shape", ())) == 1

    return len(value) > 0 and all(map(is_row, value))


def _is_pair(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) == 2
        and _is_operator(value[0])
        and not _is_operator(value[1])
        and not isinstance(value[1], list | tuple)
    )


def require_joint_space(value: Any, name: str, dims: tuple[int, int]) -> None:
    """Refuse a Qobj or QArray that says it does not live on system ⊗ environment."""
    if declares_form(value) or getattr(value, "isoperket", False):
        raise TTMError(
            f"`{name}` is a superoperator or a vectorised operator. Give a plain operator or "
            "state on system ⊗ environment; dissipation enters through jump operators."
        )
    factors = getattr(value, "dims", None)
    if factors and isinstance(factors[0], list):
        factors = factors[0]
    if factors and len(factors) > 1 and dims[0] not in [1, *np.cumprod(factors)]:
        raise TTMError(
            f"`{name}` has tensor factors {list(factors)}, but dims is {dims}. The system comes "
            "first: build operators and states as tensor(system, environment)."
        )


def _as_terms(value: Any, name: str, dims: tuple[int, int], dtype: Any) -> list[tuple[Term, float]]:
    """Each term, with the rounding unit of the numbers it came in."""
    if callable(value) and not hasattr(value, "full"):
        raise TTMError(
            f"`{name}` is a {type(value).__name__}. Write it as a list such as [H0, (H1, f)], "
            "with constant operators and functions f(t) that return numbers."
        )
    single = _is_operator(value) or _is_pair(value) or not hasattr(value, "__iter__")
    size, terms = dims[0] * dims[1], []
    for index, item in enumerate([value] if single else value):
        label = name if single else f"{name}[{index}]"
        entries = item if isinstance(item, list | tuple) else [item]
        if not _is_pair(item) and any(callable(e) and not _is_operator(e) for e in entries):
            raise TTMError(
                f"`{label}` has a function where an operator belongs. Write a time-dependent term "
                "as a pair with the operator first, as in [H0, (H1, f)]."
            )
        operator, coefficient = item if _is_pair(item) else (item, 1.0)
        require_joint_space(operator, label, dims)
        matrix = as_array(operator, label)
        if matrix.shape != (size, size):
            raise TTMError(
                f"`{label}` has shape {matrix.shape}, but dims={dims} needs ({size}, {size}). "
                "Operators act on system ⊗ environment: extend one with kron and an identity, "
                "and give a time-dependent term as a pair (operator, function)."
            )
        term = Term(matrix.astype(dtype), as_coefficient(coefficient, label))
        terms.append((term, max(epsilon(matrix.dtype), epsilon(dtype))))
    return terms


def _is_complex(coefficient: Coefficient) -> bool:
    if hasattr(coefficient, "program"):
        return coefficient.program.jaxpr.outvars[0].aval.dtype.kind == "c"
    return any(leaf.dtype.kind == "c" for leaf in jax.tree.leaves(coefficient))


class Model(eqx.Module):
    """`dρ/dt = -i[H(t), ρ] + Σ_k (L_k ρ L_k† - ½{L_k† L_k, ρ})` on system ⊗ environment.

    Args:
        H: a matrix, or a list such as `[H0, (H1, f)]` for `H0 + f(t) H1`. A coefficient `f` is
            a JAX-traceable function, a number, or a `Cosine`, `Pulse`, `PiecewiseConstant` or
            `Sampled`. A function is read once, when the model is built. Terms may be complex
            or non-Hermitian if their sum is Hermitian.
        jumps: operators `L`, or pairs `(L, f)` for `f(t) L`, whose rate is `|f(t)|²`.
        dims: the dimensions `(d, e)` of system and environment.
        precision: `"double"`, or `"single"` for all that is computed from this model.

    >>> x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    >>> H = [np.kron(z, z), (np.kron(x, np.eye(2)), tj.Cosine(0.5, 2.0))]
    >>> tj.Model(H, [np.kron(np.eye(2), [[0, 1], [0, 0]])], dims=(2, 2))
    Model(dims=(2, 2), terms=2, jumps=1, driven=True)
    """

    terms: tuple[Term, ...]
    jumps: tuple[Term, ...]
    dims: tuple[int, int] = eqx.field(static=True)
    rounding: float = eqx.field(static=True)

    def __init__(
        self, H: Any, jumps: Any = (), *, dims: tuple[int, int], precision: str = "double"
    ) -> None:
        dtype = complex_dtype(precision)
        if np.shape(dims) != (2,):
            raise TTMError(f"`dims` must be (d, e), for system and environment, but got {dims}.")
        self.dims = (as_count(dims[0], "dims[0]", 1), as_count(dims[1], "dims[1]", 1))
        terms = _as_terms(H, "H", self.dims, dtype)
        if not terms:
            raise TTMError("`H` is empty. For no Hamiltonian, give a matrix of zeros.")
        self.terms = tuple(term for term, _ in terms)
        self.jumps = tuple(
            term for term, _ in _as_terms(() if jumps is None else jumps, "jumps", self.dims, dtype)
        )
        self.rounding = max(1e-10, *(30 * rounding for _, rounding in terms))

    def __check_init__(self) -> None:
        # Terms that could cancel each other's defects are judged later, on the grid's times.
        if not is_concrete(self.terms):
            return
        zero: Any = np.zeros(())
        fixed = [t.coefficient(zero) * t.operator for t in self.terms if _is_constant(t)]
        driven = [t.operator for t in self.terms if not _is_constant(t)]
        parts: list[Any] = [sum(fixed)] * bool(fixed) + driven
        defects = [np.abs(part - dagger(part)).max() for part in parts]
        faulty = [
            d for d, p in zip(defects, parts, strict=True) if d > self.rounding * abs(p).max()
        ]
        if len(faulty) == 1 and not any(
            _is_complex(t.coefficient) for t in self.terms if not _is_constant(t)
        ):
            raise not_hermitian(f"it differs from its adjoint by {faulty[0]:.3g}")

    @property
    def dtype(self) -> np.dtype:
        return self.terms[0].operator.dtype

    @property
    def driven(self) -> bool:
        """Whether any coefficient is a function of time."""
        return not all(map(_is_constant, self.terms + self.jumps))

    def __repr__(self) -> str:
        return (
            f"Model(dims={self.dims}, terms={len(self.terms)}, jumps={len(self.jumps)}, "
            f"driven={self.driven})"
        )


def _is_constant(term: Term) -> bool:
    return isinstance(term.coefficient, Constant)


def not_hermitian(detail: str) -> TTMError:
    return TTMError(
        f"`H` is not Hermitian: {detail}. Add each term's Hermitian conjugate, and describe "
        "loss with `jumps`."
    )


def require_model(model: Any) -> None:
    require_type(model, Model, "model", "Build one with ttmjax.Model(H, jumps, dims=(d, e)).")
    require_precision(model.dtype)
    if model.terms[0].operator.ndim != 2:
        raise TTMError("`model` holds a batch. Apply the function to it with jax.vmap.")


def hamiltonian_parts(model: Model) -> Complex[Array, "parts D D"]:
    """Operators whose sum with the real `hamiltonian_weights` is H(t)."""
    parts = []
    for term in model.terms:
        parts += [term.operator, 1j * term.operator][: 1 + _is_complex(term.coefficient)]
    return namespace(parts).stack(parts)


def hamiltonian_weights(model: Model, t: Float[Array, "..."]) -> Float[Array, "... parts"]:
    weights = []
    for term in model.terms:
        value = term.coefficient(t)
        weights += [value.real, value.imag] if _is_complex(term.coefficient) else [value]
    return namespace(weights).stack(weights, axis=-1).astype(real_dtype(model.dtype))


def all_weights(model: Model, t: Float[Array, ""]) -> Float[Array, " weights"]:
    """The `hamiltonian_weights`, then each jump's rate."""
    weights = list(hamiltonian_weights(model, t))
    for jump in model.jumps:
        value = jump.coefficient(t)
        weights.append(value if isinstance(jump.coefficient, Rate) else (value * value.conj()).real)
    return namespace(weights).stack(weights).astype(real_dtype(model.dtype))


def coefficients_of(model: Model) -> dict[str, Coefficient]:
    """The coefficients that vary in time, by the names that messages use."""
    named = [(f"H[{k}]", term) for k, term in enumerate(model.terms)]
    named += [(f"jumps[{k}]", term) for k, term in enumerate(model.jumps)]
    return {name: term.coefficient for name, term in named if not _is_constant(term)}
