"""Two-time correlation functions and linear spectra of a stationary process.

From a product state, B acts on the system alone and leaves a product: `⟨A(t) B(0)⟩` is then
`tr[A Λ_t(Bρ)]` exactly. Maps say nothing of an operator that acts once correlations have formed.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.basis import to_coordinates, to_real, vectorise
from ..._core.checks.arguments import as_array, as_operator, as_real
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError, TTMRuntimeWarning, warn
from ..._core.grid import require_even
from ..._core.linalg import dagger
from ..._core.precision import compiled, epsilon, precise
from ..._core.status import Status, first_fault, flag, raise_on_fault
from ..._core.types import ArrayLike, DTypeLike, OperatorLike, RealLike, StateLike
from ..maps.maps import Maps
from ..tensors.checks import CHOICE
from ..tensors.tensors import (
    Tensors,
    is_restored,
    real_tensors,
    require_tensors,
    settled,
    transfer_tensors,
    verdict_of,
)
from .checks import as_history
from .propagate import propagate, run_recursion
from .recording import plan_recording

# A divergent recursion still has a finite transform, so `spectrum` first runs this many steps.
_TRIAL_STEPS = 4096
# The share of a spectrum's value that rounding may make up.
_LARGEST_ROUNDING = 0.01
# A steady state that moves by this much, or a power spectrum that dips by this share, is suspect.
_CLEAR_MOVE, _CLEAR_DIP = 3e-3, 0.01
_REMEDY = (
    "Tensors give only the product start rho0 ⊗ τ. For the joint steady state, take "
    "state = ttmjax.equilibrate(model, rho0, grid), and call this function with the model and that "
    "state in place of the tensors and rho0, and with grid=grid."
)


class _Inputs(NamedTuple):
    tensors: Tensors  # stationary
    a: Complex[Array, "d d"]
    b: Complex[Array, "d d"]
    rho0: Complex[Array, "d d"]
    status: Int[Array, ""]


def _prepare(tensors: Tensors | Maps, rho0: StateLike, a: OperatorLike, b: OperatorLike) -> _Inputs:
    tensors = transfer_tensors(tensors) if isinstance(tensors, Maps) else tensors
    require_tensors(tensors)
    require_even(tensors.grid, "A correlation function")
    if tensors.grid.starts != 1:
        raise TTMError(
            f"`tensors` must be stationary, with period 1 and no transient, but the grid is "
            f"{tensors.grid}. For a driven process, pass its Model in their place, or propagate "
            "`b @ rho0` with operator=True."
        )
    d, dtype = tensors.dimension, tensors.array.dtype
    try:
        with warnings.catch_warnings(action="ignore"):  # several states are refused below
            start = as_history(tensors, rho0)
    except TTMError as error:
        raise TTMError(str(error).replace("`history`", "`rho0`").split(" To evolve")[0]) from None
    if len(start.matrix) != 1:
        raise TTMError(
            "`rho0` must be one state of the system, in a product with the environment. Maps do "
            "not determine the correlation functions of a correlated start: pass the Model."
        )
    a, b = as_operator(a, "a", d, dtype), as_operator(b, "b", d, dtype)
    return _Inputs(tensors, a, b, start.matrix[0], start.status)


def _steady_move(tensors: Tensors, rho0: Complex[np.ndarray, "d d"]) -> float:
    """How far `rho0 ⊗ τ` strays, if `rho0` is the steady state; otherwise 0. Host."""
    array, state = np.asarray(tensors.array)[0], vectorise(rho0)
    states = [state, *([] if tensors.opening is None else np.asarray(tensors.opening) @ state)]
    while len(states) <= min(len(array), 256):
        states.append(np.einsum("lab,lb->a", array[: len(states)], states[::-1]))
    move = float(np.linalg.norm(np.array(states) - state, axis=1).max())
    change = array.sum(axis=0) - np.eye(len(state))
    # A fit nearly annuls any constant, so only the distance from its null space tells.
    scale = (
        len(states) * change if tensors.opening is None else np.linalg.pinv(change, 1e-10) @ change
    )
    drift = np.linalg.norm(scale @ state)
    return move if move > 10 * drift else 0.0


def _warn_of_correlations(inputs: _Inputs, values: Float[Array, "..."] | None = None) -> None:
    """Warn where the user evidently means a stationary state, which the product is not."""
    if inputs.tensors.correlated is not None:
        warn(
            "These tensors come from a correlated reference. `b` takes the joint state out of that "
            "reference's span, so this is no correlation function of the model. Pass the Model in "
            "their place, with a joint start such as that of ttmjax.equilibrate, and grid=grid.",
            TTMRuntimeWarning,
        )
        return
    if not is_concrete(inputs, values):
        return
    tensors, a, b, rho0, _ = jax.device_get(inputs)
    power = np.asarray(values) if values is not None and np.allclose(a, dagger(b)) else np.zeros(0)
    lowest, highest = power.min(initial=0), power.max(initial=0)
    if (move := _steady_move(tensors, rho0)) > _CLEAR_MOVE:
        evidence = (
            f"`rho0` is the system's steady state, but its product with τ first moves by "
            f"{move:.2g}, so the true steady state is not that product."
        )
    elif -lowest > _CLEAR_DIP * highest + 1e-6 * np.abs(a).max() ** 2 * tensors.grid.dt:
        evidence = (
            f"This power spectrum falls to {lowest:.2g}, so the start is not stationary, or the "
            "memory is too short."
        )
    else:
        return
    warn(f"{evidence} {_REMEDY}", TTMRuntimeWarning)


def _unless_faulty(values: Array, status: Array) -> Array:
    raise_on_fault(status)
    return values if is_concrete(status) else jnp.where(status == 0, values, jnp.nan)


@precise
def correlation(
    tensors: Tensors | Maps,
    rho0: StateLike,
    steps: int,
    a: OperatorLike,
    b: OperatorLike,
    *,
    save_every: int = 1,
) -> Complex[Array, " times"]:
    """`⟨A(t) B(0)⟩ = tr[A Λ_t(B ρ₀)]` for a product start `ρ₀ ⊗ τ`."""
    inputs = _prepare(tensors, rho0, a, b)
    tensors, a, kicked, status = inputs.tensors, inputs.a, inputs.b @ inputs.rho0, inputs.status
    solution = propagate(
        tensors, kicked, steps, observables=a, save_every=save_every, operator=True, throw=False
    )
    values = solution.expect[0].astype(tensors.array.dtype)
    values = _unless_faulty(values, first_fault(status, solution.status))
    _warn_of_correlations(inputs)
    return values


def _tails(series: Array) -> Array:
    """The coefficients of `(p(1) - p(z)) / (1 - z)`, for those of a polynomial p."""
    return jnp.cumsum(series[::-1], axis=0)[::-1] - series


def _conservation_tolerance(dtype: DTypeLike) -> float:
    """A quantity that changes by less than this in a step counts as conserved."""
    return epsilon(dtype) ** 0.5 / 100


def _conserved(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The projector on the left null space, with the derivative that it has at constant rank."""
    fixed = jax.lax.stop_gradient(matrix)
    left, values, right = jnp.linalg.svd(jnp.where(jnp.isfinite(fixed), fixed, 0))
    null = values < _conservation_tolerance(matrix.dtype)
    projector = jnp.where(null[None], left, 0) @ left.T
    inverse = (dagger(right) * jnp.where(null, 0, 1 / values)[None]) @ left.T
    tilt = projector @ (matrix - fixed) @ inverse
    return projector - tilt - tilt.T


def _source(tensors: Tensors, weights: Float[Array, "m n n"], first: Array) -> Array:
    """What the recursion leaves unexplained of the first states: its inhomogeneous term."""
    if tensors.opening is None:
        return first[None]
    states = jnp.concatenate([first[None], to_real(tensors.opening).astype(first.dtype) @ first])
    earlier = np.arange(len(states))[:, None] - np.arange(1, len(weights) + 1)[None]
    past = jnp.where((earlier >= 0)[..., None], states[np.maximum(earlier, 0)], 0)
    return states - jnp.einsum("lab,klb->ka", weights.astype(first.dtype), past)


@compiled
def _transform(
    tensors: Tensors, a: Array, kicked: Array, rates: Complex[Array, " frequencies"]
) -> tuple[Float[Array, " frequencies"], Bool[Array, " frequencies"]]:
    """`2 Re ∫ (C(t) - C(∞)) exp(-rate t) dt` by the trapezoidal rule, summed to infinity.

    With z = exp(-rate dt), the series `Σ x_k z^k` solves `M(z) x = source(z)`, where
    `M = 1 - Σ T_l z^l`. Each conserved quantity makes a row of M vanish at z = 1. Dividing those
    rows by 1 - z, coefficient by coefficient, leaves a system that is regular at zero frequency.
    The second result marks the frequencies that lie on an undamped line, where no sum exists.
    """
    weights = settled(tensors, real_tensors(tensors.array))[0]
    first = to_coordinates(kicked)
    source = _source(tensors, weights, first)
    one = jnp.eye(len(first), dtype=weights.dtype)
    terms = max(len(weights) + 1, len(source))
    source = jnp.pad(source, ((0, terms - len(source)), (0, 0)))
    system = jnp.pad(
        jnp.concatenate([one[None], -weights]), ((0, terms - len(weights) - 1), (0, 0), (0, 0))
    )
    conserved = _conserved(system.sum(axis=0)).astype(first.dtype)
    system = system.astype(first.dtype)
    quotient = -_tails(system)
    regular = system + conserved @ (quotient - system)
    limit = jnp.linalg.solve(regular.sum(axis=0), conserved @ source.sum(axis=0))
    source = source - quotient @ limit
    source = source - (_tails(source) + source) @ conserved.T

    dt = tensors.grid.dt.astype(weights.dtype)
    powers = jnp.exp(-dt * rates[:, None] * jnp.arange(terms, dtype=weights.dtype)[None])
    matrices, row = jnp.tensordot(powers, regular, 1), to_coordinates(a)
    inverses = jnp.linalg.inv(matrices)
    series, seen = (inverses @ (powers @ source)[..., None])[..., 0], row @ inverses
    sums = ((series - (first - limit)[None] / 2) @ row).real

    # Rounding in M moves the sum by the product of the responses to B and to A.
    size = lambda vectors: jnp.linalg.norm(jax.lax.stop_gradient(vectors), axis=-1)
    rounding = epsilon(weights.dtype) * size(series) * size(seen)
    resolved = rounding <= _LARGEST_ROUNDING * (abs(sums) + size(row) * size(first))
    damped = size(series) * _conservation_tolerance(weights.dtype) <= size(first)
    return jnp.where(resolved & damped, 2 * dt * sums, jnp.nan), ~(resolved & damped)


def _warn_of_a_leak(tensors: Tensors, kicked: Array, rates: Array) -> None:
    """A trace that leaks slowly widens the elastic peak, which then passes for a narrow line."""
    if not is_concrete(tensors, kicked, rates) or rates.size == 0:
        return
    tensors, kicked, rates = jax.device_get((tensors, kicked, rates))
    leak = float(verdict_of(tensors).doubtful_loss * ~is_restored(tensors))
    elastic = abs(np.trace(kicked)) > 1e-6 * np.abs(kicked).max()
    near = (np.abs(rates).min() * tensors.grid.dt) ** 2 < 200 * leak
    if elastic and near and leak > _conservation_tolerance(kicked.dtype):
        warn(
            f"The trace changes by {leak:.1g} a step, which adds a narrow line at zero frequency. "
            f"It may be a solver's drift or a real loss. {CHOICE}",
            TTMRuntimeWarning,
        )


@precise
def spectrum(
    tensors: Tensors | Maps,
    rho0: StateLike,
    frequencies: ArrayLike,
    a: OperatorLike,
    b: OperatorLike,
    *,
    broadening: RealLike = 0.0,
) -> Float[Array, "..."]:
    """`2 Re ∫₀^∞ (C(t) - C(∞)) exp(-iωt) dt` for that `correlation`, as a sum over the grid."""
    inputs = _prepare(tensors, rho0, a, b)
    tensors, a, kicked, status = inputs.tensors, inputs.a, inputs.b @ inputs.rho0, inputs.status
    omega, damping = as_array(frequencies, "frequencies"), as_real(broadening, "broadening")
    if omega.dtype.kind == "c":
        raise TTMError("`frequencies` must be real. For a damping rate, use `broadening`.")
    if is_concrete(damping) and damping < 0:
        raise TTMError(f"`broadening` is a rate and cannot be negative, but got {damping}.")
    highest, nyquist = abs(omega).max(initial=0), np.pi / tensors.grid.dt
    aliased = highest > nyquist * (1 + 1e-6)
    if is_concrete(aliased) and aliased:
        raise TTMError(
            f"`frequencies` reach {highest:.6g}, but this grid resolves only π/dt = {nyquist:.6g}. "
            "Use a smaller dt, or maps in a rotating frame."
        )
    terms = tensors.memory + (0 if tensors.opening is None else len(tensors.opening))
    size = 3 * omega.size * (tensors.dimension**4 + terms) * tensors.array.dtype.itemsize
    require_memory(size, f"{omega.size:,} frequencies", "Ask for fewer at a time.")
    steps = max(_TRIAL_STEPS, 8 * terms)
    recording = plan_recording(tensors.grid, tensors.dimension, kicked.dtype, steps, save_every=61)
    trial = run_recursion(tensors, as_history(tensors, kicked, operator=True), recording)
    invalid = flag(aliased | (damping < 0), Status.INVALID_INPUT)
    rates = (damping + 1j * omega.ravel()).astype(tensors.array.dtype)
    values, on_line = _transform(tensors, a, kicked, rates)
    values = _unless_faulty(values.reshape(omega.shape), first_fault(status, invalid, trial.status))
    if is_concrete(on_line) and (lines := np.ravel(omega)[np.asarray(on_line)]).size:
        raise TTMError(
            f"The spectrum is infinite at the frequency {lines[0]:.8g}, where a line has no "
            "damping that the tensors can resolve. Give it a width with `broadening`."
        )
    _warn_of_a_leak(tensors, kicked, rates)
    _warn_of_correlations(inputs, values)
    return values
