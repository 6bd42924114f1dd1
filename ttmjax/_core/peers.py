"""Objects of QuTiP, dynamiqs and Qiskit that say which convention they are in."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Complex

from .channels import reshuffle
from .checks.arguments import as_count, is_sequence
from .checks.capacity import require_few_levels
from .checks.tracing import is_concrete
from .errors import TTMError, import_extra


def is_from_qutip(value: object) -> bool:
    """Whether its class is or extends one of QuTiP's, apart from `Qobj`."""
    kinds = type(value).__mro__
    return not hasattr(value, "full") and any(k.__module__.split(".")[0] == "qutip" for k in kinds)


def _is_qiskit_channel(value: object) -> bool:
    return type(value).__module__.startswith("qiskit.quantum_info.operators.channel")


def declares_form(value: object) -> bool:
    """Whether `value` is, or holds, a superoperator that knows its own representation."""
    if is_sequence(value):
        return any(map(declares_form, value))
    flagged = getattr(value, "issuper", False) or getattr(value, "vectorized", False)
    return bool(flagged) or _is_qiskit_channel(value)


def declared_superoperator(value: Any) -> Complex[Array, "... n n"]:
    """The column-stacked matrix of one object that declares its form."""
    if _is_qiskit_channel(value):
        return import_extra("qiskit.quantum_info", "test").SuperOp(value).data
    require_few_levels(math.isqrt(value.shape[-1]))  # it may be sparse
    if hasattr(value, "to_jax"):
        return value.to_jax()
    if value.superrep == "super":
        return value.full()
    if value.superrep == "choi" and value.shape[0] == value.shape[1]:
        return reshuffle(value.full())
    if value.superrep in ("chi", "pauli"):
        # QuTiP's Pauli basis has its own sign of Y, so QuTiP is the one to undo it.
        forms = import_extra("qutip.core.superop_reps", "qutip")
        convert = forms.to_super if value.superrep == "chi" else forms.superpauli_to_super
        return convert(value).full()
    raise TTMError(
        f"A Qobj of shape {value.shape} with superrep={value.superrep!r} cannot be read as a map "
        "of a system to itself. Convert it with qutip.to_super."
    )


def tensor_factors(value: object) -> list[int] | None:
    """The dimensions of the factors that a Qobj or QArray says its space has."""
    factors = getattr(value, "dims", None)
    if not isinstance(factors, list | tuple) or not factors:
        return None
    return list(factors[0] if isinstance(factors[0], list) else factors)


def require_joint_space(value: object, name: str, dims: tuple[int, int]) -> None:
    """Refuse a Qobj or QArray that says it does not live on system ⊗ environment."""
    if declares_form(value) or getattr(value, "isoperket", False):
        raise TTMError(
            f"`{name}` is a superoperator or a vectorised operator. Give a plain operator or "
            "state on system ⊗ environment; dissipation enters through jump operators. For a "
            "Liouvillian give its H and c_ops, and for a HEOM terminator the jump √(2δ) Q."
        )
    factors = tensor_factors(value)
    if factors and len(factors) > 1 and dims[0] not in [1, *np.cumprod(factors)]:
        raise TTMError(
            f"`{name}` has tensor factors {factors}, but dims is {dims}. The system comes "
            "first: build operators and states as tensor(system, environment)."
        )


def to_qobj(array: Complex[Array, "... a a"], dims: Any, *, superoperator: bool) -> Any:
    """A `Qobj` for each matrix, in lists nested as the leading axes are."""
    if not is_concrete(array):
        raise TTMError("A Qobj cannot hold traced values. Convert outside jit, vmap and grad.")
    qutip = import_extra("qutip", "qutip")
    d = math.isqrt(array.shape[-1]) if superoperator else array.shape[-1]
    given = [d] if dims is None else dims if is_sequence(dims) else np.ravel(dims)
    if len(given) == 2 and is_sequence(given[0]) and given[0] == given[1]:
        given = given[0]  # an operator's `dims`
    factors = [as_count(factor, "dims", 1) for factor in given]
    if math.prod(factors) != d:
        raise TTMError(f"`dims` must list tensor factors whose product is {d}, but got {dims}.")
    space = qutip.dimensions.Dimensions([[factors] * 2] * 2 if superoperator else [factors] * 2)

    def wrap(part: np.ndarray) -> Any:
        return qutip.Qobj(part, dims=space) if part.ndim == 2 else [wrap(item) for item in part]

    return wrap(np.asarray(array))
