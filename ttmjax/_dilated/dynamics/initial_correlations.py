"""Initial correlations: preparations on a joint state, its superchannel and its product terms."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.basis import from_real, hermitian_basis, vectorise
from ..._core.checks.arguments import as_array
from ..._core.checks.capacity import require_few_levels, require_memory
from ..._core.errors import TTMError
from ..._core.grid import Grid, as_steps
from ..._core.operations import acted_on, gain_of
from ..._core.peers import require_joint_space
from ..._core.plan import Plan
from ..._core.precision import compiled, complex_dtype, precise, real_dtype
from ..._core.state_checks import Start, as_density_matrix
from ..._core.status import first_fault, poisoned, raise_on_fault
from ..._core.types import AnyArray, ArrayLike, DTypeLike, OperatorLike, StateLike
from ..._core.watch import watched
from ..._operational.maps.preparations import (
    Superchannel,
    as_preparation,
    finish_states,
    measured_superchannel,
)
from ..convergence.joint_state import JointState, grid_from, start_on, start_rows
from ..convergence.loop import largest_gap
from ..drives.parsing import as_dims
from ..evolution.integrator import accuracy_status
from ..lindblad.scheme import Scheme, build_process
from ..model.checks import checked_model
from ..model.model import Model, require_model
from .evaluation import Options, Work, evaluate
from .exact import as_joint_start


def as_joint_state(
    rho0: StateLike, dims: tuple[int, int], dtype: DTypeLike | None = None
) -> tuple[Array, Array, int]:
    """One joint density matrix, its status, and the system's dimension."""
    d, e = as_dims(dims)
    require_joint_space(rho0, "rho0", (d, e))
    given = as_array(rho0, "rho0")
    if dtype is None:
        dtype = complex_dtype("single" if given.dtype in (np.float32, np.complex64) else "double")
    state, status = as_density_matrix(given, "rho0", d * e, dtype)
    if state.ndim != 2:
        raise TTMError(f"`rho0` has shape {state.shape}. For a batch, use jax.vmap.")
    return state, status, d


def as_state_start(rho0: StateLike, model: Model) -> Start:
    """A start that must be a state: a density matrix, a ket, or a computed joint state."""
    if isinstance(rho0, JointState):
        return as_joint_start(rho0, model)
    state, valid, _ = as_joint_state(rho0, model.dims, model.dtype)
    return as_joint_start(state, model)._replace(hermitian=True, status=valid)


def _system_first(joint: Complex[Array, "D D"], d: int) -> Complex[Array, "n ee"]:
    """The joint matrix with the system's column-stacked index as its row."""
    e = len(joint) // d
    return joint.reshape(d, e, d, e).transpose(2, 0, 1, 3).reshape(d * d, e * e)


@precise
def prepare(
    rho0: StateLike,
    preparation: OperatorLike,
    *,
    dims: tuple[int, int],
    stacking: str | None = None,
    normalize: bool = False,
) -> Complex[AnyArray, "D D"] | JointState:
    """The joint state `(A ⊗ 1) ρ₀` after an operation `A` on the system alone.

    Args:
        rho0: the joint state, as a matrix or a ket. The result of `equilibrate` gives an object
            like itself, which keeps its error and any correlations with baths.
        preparation: a `(d, d)` operator, a list of Kraus operators, or a superoperator.
        dims: the dimensions `(d, e)` of system and environment.
        stacking: `"column"` or `"row"` for a raw superoperator; a Qobj needs none.
        normalize: divide by the trace, which is the probability that `A` succeeds.

    Under tracing, invalid input gives NaN.

    >>> model, rho0 = tj.models.two_qubits()
    >>> round(float(np.trace(tj.prepare(rho0, np.diag([1, 0]), dims=(2, 2))).real), 6)
    0.75
    """
    if isinstance(rho0, JointState):
        return rho0.prepared(preparation, dims, stacking, normalize)
    state, status, d = as_joint_state(rho0, dims)
    operation, valid = as_preparation(preparation, d, state.dtype, stacking)
    prepared = acted_on(operation, state, d)
    return finish_states(prepared, first_fault(status, valid), normalize, gain_of(operation))


@precise
def _partners(
    joint: Complex[Array, "D D"], effects: Complex[np.ndarray, "n d d"]
) -> Complex[Array, "n e e"]:
    """`tr_S[(E_a ⊗ 1) ρ]`. For the system's basis B, these are the σ of `ρ = Σ_a B_a ⊗ σ_a`."""
    n, d, _ = effects.shape
    flat = effects.reshape(n, n).astype(joint.dtype) @ _system_first(joint, d)
    return flat.reshape(n, len(joint) // d, -1)


class ProductTerms(NamedTuple):
    """`ρ₀ = Σ_α weights[α] system[α] ⊗ environment[α]`."""

    weights: Float[Array, " n"]
    system: Complex[np.ndarray, "n d d"]
    environment: Complex[Array, "n e e"]


def product_decomposition(rho0: StateLike, *, dims: tuple[int, int]) -> ProductTerms:
    """A joint state as d² terms `c_α X_α ⊗ τ_α`, given as `(weights, system, environment)`.

    The weights are positive and each `τ_α` is a density matrix, the first being `tr_S ρ₀`. The
    `X_α` are Hermitian and depend on d alone; they are not states, or `ρ₀` would be separable.
    With `Λ_α` the maps for the environment state `τ_α`, which any solver for product states
    gives, a preparation `A` leads to `Σ_α c_α Λ_α A X_α`. Under tracing, invalid input gives NaN.

    >>> bell = np.array([1, 0, 0, 1]) / np.sqrt(2)
    >>> terms = tj.product_decomposition(bell, dims=(2, 2))
    >>> total = sum(c * np.kron(x, tau) for c, x, tau in zip(*terms))
    >>> bool(np.allclose(total, np.outer(bell, bell)))
    True
    """
    state, status, d = as_joint_state(rho0, dims)
    system = hermitian_basis(d).astype(state.dtype)
    # Each 1 + B_a is positive definite, so every outcome leaves a state and has a probability.
    effects = np.eye(d) + np.concatenate([0 * system[:1], system[1:]])
    outcomes = _partners(poisoned(state, status), effects)
    weights = outcomes.trace(axis1=1, axis2=2).real
    system[0] = np.eye(d) / d - system[1:].sum(axis=0)
    return ProductTerms(weights, system, outcomes / weights[:, None, None])


@compiled
def _from_model(
    model: Model, start: Start, grid: Grid, scheme: Scheme, status: Array, steps: int
) -> Superchannel:
    d = model.dims[0]
    n = d * d
    process = build_process(model, grid, scheme)
    # Row (b, a) is B_a ⊗ σ_b, which the operation |a⟩⟨b| makes of the start.
    units, row = jnp.eye(n * n, dtype=real_dtype(model.dtype)), start_rows(process, start)[0]
    rows = jax.vmap(lambda unit: process.apply(unit.reshape(n, n).T, row))(units)
    _, later = process.follow(rows, jnp.arange(steps))
    reduced = jnp.concatenate([process.reduce(rows)[None], later])
    # One map for each σ_b, which acts on what the preparation makes of B_b.
    maps = from_real(reduced.reshape(-1, n, n, n).swapaxes(-1, -2))
    basis = vectorise(jnp.asarray(hermitian_basis(d), maps.dtype))
    array = jnp.einsum("kboa,bi->koai", maps, basis)
    return Superchannel(array, grid, first_fault(status, start.status, accuracy_status(array)))


@watched
def superchannel(
    model: Model | None = None,
    rho0: StateLike | None = None,
    grid: Grid | None = None,
    steps: int | None = None,
    *,
    preparations: Sequence[OperatorLike] | None = None,
    states: ArrayLike | None = None,
    stacking: str | None = None,
    tol: float | None = None,
    plan: Plan | None = None,
    accuracy: float | None = None,
    method: str = "auto",
    throw: bool = True,
    max_seconds: float | None = None,
) -> Superchannel:
    """The map `M_k[A] = tr_E[U(k ← 0) (A ⊗ 1) ρ₀]` from preparations to states, at each step.

    From a model, call `superchannel(model, rho0, grid, steps)`; `tol`, `plan`, `accuracy`,
    `method`, `throw` and `max_seconds` are those of `exact`.
    From an experiment, call `superchannel(preparations=, states=, grid=)`:

    Args:
        preparations: d⁴ or more operations that span all others, each as for `prepare`.
        states: what followed each, as `(preparations, times, d, d)` from step 0. A state's trace
            is the probability that its preparation succeeded. The fit is by least squares.
        stacking: `"column"` or `"row"`, if the preparations are raw superoperators.

    >>> model, rho0 = tj.models.two_qubits()
    >>> channel = tj.superchannel(model, rho0, tj.Grid(np.pi / 5, period=5), 8)
    >>> round(float(channel(np.eye(2))[8, 0, 0].real), 6)  # with no preparation
    0.664737
    """
    if preparations is not None or states is not None:
        if (
            any(x is not None for x in (model, rho0, steps))
            or preparations is None
            or states is None
        ):
            raise TTMError(
                "Give either `model`, `rho0`, `grid` and `steps`, or `preparations`, `states` "
                "and `grid`."
            )
        return measured_superchannel(preparations, states, cast(Grid, grid), stacking)
    if model is None or rho0 is None or grid is None:
        raise TTMError("Give `model`, `rho0`, `grid` and `steps`.")
    require_model(model)
    grid = grid_from(rho0, grid)
    steps = as_steps(steps, grid)
    d, start = model.dims[0], as_state_start(rho0, model)
    require_few_levels(d, model.dtype.itemsize)
    require_memory(
        (4 * (steps + 1) * d**6 + 16 * d**4 * len(start.matrix) ** 2) * model.dtype.itemsize,
        f"The superchannel over {steps:,} steps",
        "Take fewer steps, or evolve each preparation with ttmjax.prepare and ttmjax.solve.",
    )
    model, status = checked_model(model, grid, steps, accuracy)
    status = first_fault(start.status, status)
    channel, status, *_ = evaluate(
        model,
        grid,
        Work(steps, d**4 * steps / grid.starts, d**4),
        Options(method, accuracy, tol, plan, throw),
        lambda model, scheme, size: _from_model(
            model, start_on(start, size), grid, scheme, status, steps
        ),
        lambda one, other: largest_gap(
            *(c.array.reshape(steps + 1, d * d, -1) for c in (one, other)), d
        ),
        lambda channel: channel.status,
        start,
        start.source,
    )
    channel = dataclasses.replace(channel, status=status)
    raise_on_fault(channel.status, throw)
    return channel
