"""Operations on the system, and the superchannel that takes them to later states."""

import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.basis import swap_stacking, to_real, unvectorise, vectorise
from ..._core.channels import from_kraus, reshuffle
from ..._core.checks.arguments import as_array, require_choice
from ..._core.checks.tracing import frozen, is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, as_steps, grid_status, require_grid
from ..._core.linalg import dagger
from ..._core.operations import Operation, Sandwich, gain_of, superoperator_of
from ..._core.peers import declared_superoperator, declares_form, is_sequence
from ..._core.precision import complex_dtype, epsilon
from ..._core.state_checks import state_tolerance
from ..._core.status import Status, describe, first_fault, flag, poisoned, raise_on_fault
from ..._core.types import ArrayLike, RealLike
from .factorisations import eigenvalues, pseudo_inverse, singular_values


def _is_finite(array: Complex[Array, "..."]) -> Bool[Array, ""]:
    return (abs(array) < np.inf).all()


def _declared(value: ArrayLike, name: str) -> ArrayLike:
    """The matrices of superoperators that know their own form."""
    if not declares_form(value):
        raise TTMError(f"`{name}` mixes superoperator objects with other values. Give one kind.")
    if is_sequence(value):
        return [_declared(item, name) for item in value]
    return declared_superoperator(value)


def _as_kraus(
    value: ArrayLike, name: str, d: int, dtype: np.dtype
) -> tuple[Complex[Array, "... rank d d"], Int[Array, ""]]:
    array = as_array(value, name).astype(dtype)
    if array.shape[-2:] != (d, d) or array.size == 0:
        raise TTMError(
            f"`{name}` must be one or more ({d}, {d}) Kraus operators on the system, but has "
            f'shape {array.shape}. For a ({d * d}, {d * d}) superoperator, give stacking="column" '
            '(QuTiP, dynamiqs, Qiskit) or stacking="row".'
        )
    return array[None] if array.ndim == 2 else array, flag(~_is_finite(array), Status.INVALID_INPUT)


def as_operation(
    value: ArrayLike, name: str, d: int, dtype: np.dtype, stacking: str | None
) -> tuple[Complex[Array, "... n n"], Int[Array, ""]]:
    """Column-stacked, completely positive maps from Kraus operators or superoperators."""
    n = d * d
    if declares_form(value):
        value, stacking = _declared(value, name), "column"
    if stacking is None:
        kraus, status = _as_kraus(value, name, d, dtype)
        return from_kraus(kraus), status
    array = as_array(value, name)
    tolerance = state_tolerance(array.dtype, dtype)
    array = array.astype(dtype)
    require_choice(stacking, "stacking", ("column", "row"))
    if array.shape[-2:] != (n, n) or array.size == 0:
        raise TTMError(
            f"`{name}` must be a ({n}, {n}) superoperator on the system, but has shape "
            f"{array.shape}. For Kraus operators, leave `stacking` out."
        )
    array = array if stacking == "column" else swap_stacking(array)
    choi = reshuffle(frozen(array))
    defects = -eigenvalues((choi + dagger(choi)) / 2).min(), abs(choi - dagger(choi)).max()
    allowed = tolerance * abs(choi).max()
    valid = (defects[0] <= allowed) & (defects[1] <= allowed)
    if is_concrete(valid) and not valid:
        raise TTMError(
            f"`{name}` is not completely positive (by {max(defects):.2g}), so no experiment "
            "performs it. Check that it is a superoperator, and not a Choi or Pauli transfer "
            "matrix."
        )
    return array, flag(~valid, Status.INVALID_INPUT)


def as_preparation(
    value: ArrayLike, d: int, dtype: np.dtype, stacking: str | None
) -> tuple[Operation, Int[Array, ""]]:
    """Exactly one operation. Kraus operators stay factors, so that no superoperator is formed."""
    if stacking is None and not declares_form(value):
        kraus, status = _as_kraus(value, "preparation", d, dtype)
        if kraus.ndim == 3:
            return Sandwich(kraus, dagger(kraus)), status
    else:
        matrix, status = as_operation(value, "preparation", d, dtype, stacking)
        if matrix.ndim == 2:
            return to_real(matrix), status
    raise TTMError("`preparation` holds several operations. For a batch, use jax.vmap.")


def finish_states(
    states: Complex[Array, "... a a"],
    status: Int[Array, ""],
    normalize: bool,
    scale: RealLike,
) -> Complex[Array, "... a a"]:
    """Prepared states, divided by their probability if asked, and NaN on a traced fault."""
    if normalize:
        probability = states.trace(axis1=-2, axis2=-1).real[..., None, None]
        possible = (probability > 100 * epsilon(states.dtype) * scale).all()
        if is_concrete(possible) and not possible:
            raise TTMError(
                "`preparation` succeeds with probability zero on this state, so the result "
                "cannot be normalized. Choose another outcome."
            )
        status = first_fault(status, flag(~possible, Status.INVALID_INPUT))
        states = states / probability
    return poisoned(states, status)


class Superchannel(eqx.Module):
    """The linear map from a preparation `A` at `t0` to the system's later states.

    Call it with a preparation. Build one with `ttmjax.superchannel`.

    Attributes:
        array: `(times, d², d², d²)`. With everything column-stacked, the state at step `k` is
            `Σ_ab array[k, :, a, b] A[a, b]`.
        grid: the times it refers to.
        status: a `Status` code.
    """

    array: Complex[Array, "times n n n"]
    grid: Grid
    status: Int[Array, ""]

    @property
    def dimension(self) -> int:
        """The system's dimension d."""
        return math.isqrt(self.array.shape[-1])

    @property
    def times(self) -> Float[Array, " times"]:
        return self.grid.time(np.arange(self.array.shape[-4]))

    @property
    def choi(self) -> Complex[Array, "times ddd ddd"]:
        """Choi matrices on the preparation's input ⊗ its output ⊗ the final state.

        They are positive, because the superchannel is completely positive.
        """
        d = self.dimension
        split = self.array.reshape(-1, d, d, d, d, d, d).transpose(0, 6, 4, 2, 5, 3, 1)
        return split.reshape(*self.array.shape[:-3], d**3, d**3)

    def __call__(
        self, preparation: ArrayLike, *, stacking: str | None = None, normalize: bool = False
    ) -> Complex[Array, "times d d"]:
        """The states after a preparation, which is given as for `ttmjax.prepare`."""
        raise_on_fault(self.status)
        operation, status = as_preparation(preparation, self.dimension, self.array.dtype, stacking)
        array = as_array(self.array, "superchannel")
        states = unvectorise((array * superoperator_of(operation)[None, None]).sum(axis=(-2, -1)))
        status = first_fault(self.status, status)
        return finish_states(states, status, normalize, gain_of(operation))

    def __repr__(self) -> str:
        return (
            f"Superchannel(d={self.dimension}, steps={self.array.shape[-4] - 1}, "
            f"grid={self.grid}, status={describe(self.status)})"
        )


def measured_superchannel(
    preparations: Sequence[ArrayLike], states: ArrayLike, grid: Grid, stacking: str | None
) -> Superchannel:
    """The least-squares superchannel of the `states` that followed the `preparations`."""
    require_grid(grid)
    dtype = complex_dtype("double")
    states = as_array(states, "states", dtype)
    if states.ndim != 4 or states.shape[-1] != states.shape[-2] or states.size == 0:
        raise TTMError(
            f"`states` must have shape (preparations, times, d, d), but has {states.shape}."
        )
    count, times, d, _ = states.shape
    as_steps(times - 1, grid)
    if not hasattr(preparations, "__len__") or len(preparations) != count:
        raise TTMError(f"`preparations` must list one operation for each of the {count} runs.")
    operations, statuses = zip(
        *(
            as_operation(item, f"preparations[{k}]", d, dtype, stacking)
            for k, item in enumerate(preparations)
        ),
        strict=True,
    )
    if any(operation.ndim != 2 for operation in operations):
        raise TTMError("Each of `preparations` must be one operation, but some hold several.")
    design = as_array(operations, "preparations").reshape(count, d**4)
    values = singular_values(frozen(design))
    rank = (values > 1e-6 * values[0]).sum()
    if is_concrete(rank) and rank < d**4:
        raise TTMError(
            f"`preparations` span {rank} of the {d**4} dimensions of operations on the system. "
            "Add some, such as projecting on each of d² states and then preparing each of d²."
        )
    # Operations that span the space cannot all be certain to succeed.
    normalized = (abs(states.trace(axis1=-2, axis2=-1) - 1) < 1e-3).all()
    if is_concrete(normalized) and normalized:
        raise TTMError(
            "All `states` have unit trace, but not every preparation always succeeds. Multiply "
            "each state by the probability of its preparation's outcome."
        )
    solved = pseudo_inverse(design) @ vectorise(states).reshape(count, -1)
    invalid = flag(
        (rank < d**4) | normalized | ~_is_finite(solved) | ~_is_finite(design), Status.INVALID_INPUT
    )
    status = first_fault(grid_status(grid), invalid, as_array(statuses, "preparations").max())
    return Superchannel(solved.T.reshape(times, d * d, d * d, d * d), grid, status)
