"""Process tomography as an experiment does it, with access to the system alone."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from .._core.basis import from_real, hermitian_basis, to_coordinates, to_real, vectorise
from .._core.checks.arguments import as_count
from .._core.checks.capacity import require_memory
from .._core.checks.tracing import frozen, is_concrete
from .._core.errors import TTMError
from .._core.grid import Grid, within_grid
from .._core.plan import Plan
from .._core.precision import compiled, real_dtype
from .._core.state_checks import Start, as_density_matrix, state_tolerance
from .._core.status import Status, first_fault, flag, raise_on_fault
from .._core.types import AnyArray, OperatorLike, StateLike
from .._core.watch import watched
from .._dilated.convergence.joint_state import grid_from, start_on, start_rows
from .._dilated.convergence.loop import largest_gap
from .._dilated.dynamics.evaluation import Options, evaluate
from .._dilated.dynamics.extraction import checked_for_maps, march
from .._dilated.dynamics.initial_correlations import as_state_start
from .._dilated.evolution.integrator import accuracy_status
from .._dilated.lindblad.scheme import Scheme, build_process
from .._dilated.model.model import Model
from .._dilated.references.environment import environment_of
from .._operational.maps.counts import shot_covariance
from .._operational.maps.maps import Maps
from .._operational.maps.preparations import as_operation
from .._operational.maps.solver_runs import standard_inputs


class Tomography(eqx.Module):
    """What `simulate_tomography` gives.

    Attributes:
        maps: the reconstructed maps.
        reference: `(starts, e, e)`, the environment's state when each start was prepared.
    """

    maps: Maps
    reference: Complex[Array, "starts e e"]

    def __repr__(self) -> str:
        return f"Tomography(maps={self.maps}, reference={self.reference.shape})"


def _as_channels(
    operations: OperatorLike | None,
    reset: StateLike | None,
    stacking: str | None,
    model: Model,
    starts: int,
) -> tuple[Complex[AnyArray, "... n n"], Int[Array, ""]]:
    """One operation, or one for each start."""
    d, name = model.dims[0], "operations" if reset is None else "reset"
    trace = np.eye(d, dtype=model.dtype).ravel()
    if reset is None:
        if operations is None:
            operations, stacking = np.eye(d), None
        channels, status = as_operation(operations, name, d, model.dtype, stacking)
    elif operations is None:
        states, status = as_density_matrix(reset, name, d, model.dtype)
        channels = vectorise(states)[..., None] * trace
    else:
        raise TTMError("Both `operations` and `reset` were given. Give one.")
    if channels.shape[:-2] not in ((), (1,), (starts,)):
        raise TTMError(
            f"`{name}` must hold one entry for all steps, or one for each of the grid's {starts} "
            f"starts, but holds {channels.shape[:-2]}."
        )
    defect = abs(trace @ frozen(channels) - trace).max()
    lossy = ~(defect <= state_tolerance(model.dtype))
    if is_concrete(lossy) and lossy:
        raise TTMError(
            f"`operations` changes the trace (by {defect:.2g}). Give a channel: for a measurement, "
            "list the Kraus operators of all its outcomes."
        )
    return channels, first_fault(status, flag(lossy, Status.INVALID_INPUT))


def _as_key(key: Any) -> PRNGKeyArray:
    if key is None:
        raise TTMError("`shots` needs a `key`: an integer seed, or jax.random.key(seed).")
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if shape == () and np.issubdtype(type(key) if dtype is None else dtype, np.integer):
        return jax.random.key(key)
    raise TTMError(f"`key` must be an integer seed or one JAX key, but got {key!r:.60}.")


def _design(
    d: int,
) -> tuple[
    Float[np.ndarray, "n n"], Float[np.ndarray, "settings d n"], Float[np.ndarray, "settings d"]
]:
    """The coordinates of the input states and of the outcomes' projectors, and their values."""
    values, vectors = np.linalg.eigh(hermitian_basis(d)[1:])
    kets = vectors.swapaxes(1, 2)
    projectors = kets[..., :, None] * kets[..., None, :].conj()
    inputs = np.asarray(standard_inputs(d))
    return to_coordinates(inputs).real, to_coordinates(projectors).real, values


def _shot_noise(
    maps: Float[Array, "... n n"], d: int, shots: AnyArray, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """How far linear inversion of sampled outcomes lands from the real `maps`, and the counts."""
    inputs, projectors, values = _design(d)
    exact = jnp.clip(jnp.einsum("soa,...ab,ib->...sio", projectors, maps, inputs), 0)
    # The sampler would not return on NaN, which marks a failed integration.
    counts = jax.random.multinomial(key, shots, jnp.nan_to_num(exact), dtype=exact.dtype)
    errors = jnp.einsum(
        "so,...sio,bi->...sb", values, counts / shots - exact, np.linalg.inv(inputs)
    )
    return jnp.concatenate(
        [jnp.zeros_like(maps[..., :1, :]), errors.astype(maps.dtype)], axis=-2
    ), counts


@compiled
def _simulate(
    model: Model,
    start: Start,
    channels: Complex[AnyArray, "... n n"],
    grid: Grid,
    scheme: Scheme,
    status: Array,
    length: int,
) -> Tomography:
    d, evolution = model.dims[0], build_process(model, grid, scheme)

    n = d * d
    # These replace the system's state by each element of its basis.
    replacements = (d**0.5 * np.eye(n)[:, :, None] * np.eye(n)[0]).astype(real_dtype(model.dtype))

    def step(rows: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        return evolution.advance(item[0], evolution.apply(item[1], rows)), rows[0]

    items = jnp.arange(grid.starts), jnp.broadcast_to(to_real(channels), (grid.starts, n, n))
    _, rows = jax.lax.scan(jax.checkpoint(step), start_rows(evolution, start), items)
    rows = rows / (d**0.5 * evolution.reduce(rows)[:, :1])
    inputs = jax.vmap(evolution.apply, (0, None), 1)(replacements, rows)
    _, real = march(evolution, inputs, inputs, jnp.arange(length), project=False)
    array, reference = within_grid(from_real(real), grid), environment_of(evolution, rows)
    status = first_fault(status, accuracy_status(array))
    return Tomography(Maps(array, grid, status, jnp.zeros((), real_dtype(array.dtype))), reference)


@compiled
def _sampled(maps: Maps, shots: AnyArray, key: PRNGKeyArray) -> Maps:
    noise, counts = _shot_noise(
        jax.lax.stop_gradient(to_real(maps.array)), maps.dimension, shots, key
    )
    maps = dataclasses.replace(maps, array=within_grid(maps.array + from_real(noise), maps.grid))
    if maps.dimension > 2:  # only a qubit's Gell-Mann matrices are Pauli's
        return maps
    inputs = jnp.asarray(np.asarray(standard_inputs(2)), maps.array.dtype)[None]
    covariance = shot_covariance(counts.transpose(0, 3, 1, 2, 4), inputs, False)
    return dataclasses.replace(maps, covariance=covariance)


@watched
def simulate_tomography(
    model: Model,
    rho0: StateLike,
    grid: Grid,
    length: int,
    *,
    operations: OperatorLike | None = None,
    reset: StateLike | None = None,
    stacking: str | None = None,
    shots: int | None = None,
    key: int | PRNGKeyArray | None = None,
    tol: float | None = None,
    plan: Plan | None = None,
    accuracy: float | None = None,
    method: str = "auto",
    throw: bool = True,
    max_seconds: float | None = None,
) -> Tomography:
    """The maps that an experiment would reconstruct, and the reference state that they imply.

    For each start `j`, the run begins in `rho0`, and the system undergoes an operation `E` at
    each step before `j`. At step `j` it is replaced by each of d² pure states, and measured up to
    `length` steps later. So `τ_j = tr_S[U E … U E ρ₀]`. Baths keep their state too, though
    `reference` cannot show it.

    Args:
        model: the system and its environment.
        rho0: the joint state at `t0`, as a matrix or a ket.
        grid: the times; every drive must repeat with its period.
        length: the largest lag of the maps.
        operations: a channel, given as for `prepare`, or one for each start along a leading
            axis. By default the system is left alone.
        reset: in place of `operations`, the state to reset the system to, or one for each start.
        stacking: `"column"` or `"row"`, if `operations` are raw superoperators.
        shots: repetitions for each input, time and observable; by default there is no noise. The
            observables are the d² - 1 Gell-Mann matrices, and the inversion is linear, so the
            maps keep the trace but need not be positive. Derivatives ignore the noise. A qubit's
            maps get their `covariance`.
        key: an integer seed or a JAX key, for `shots`.
        tol, plan, accuracy, method, throw, max_seconds: as for `dynamical_maps`.

    >>> model, rho0 = tj.models.two_qubits()
    >>> tj.simulate_tomography(model, rho0, tj.Grid(np.pi / 5, 5), 8, reset=[1, 0]).reference.shape
    (5, 2, 2)
    """
    length = as_count(length, "length", 1)
    grid = grid_from(rho0, grid)
    model, work, status = checked_for_maps(model, grid, length, accuracy)
    start, d = as_state_start(rho0, model), model.dims[0]
    channels, allowed = _as_channels(operations, reset, stacking, model, grid.starts)
    sampling = None
    if shots is not None:
        sampling = (np.array(as_count(shots, "shots", 1), float), _as_key(key))
        require_memory(
            128 * grid.starts * length * d**5, "Sampling the outcomes", "Use shorter maps."
        )
    status = first_fault(start.status, allowed, status)
    result, status, *_ = evaluate(
        model,
        grid,
        work,
        Options(method, accuracy, tol, plan, throw),
        lambda model, scheme, size: _simulate(
            model, start_on(start, size), channels, grid, scheme, status, length
        ),
        lambda one, other: largest_gap(one.maps.array, other.maps.array, d),
        lambda result: result.maps.status,
        (start, channels),
        start.source,
    )
    maps = result.maps if sampling is None else _sampled(result.maps, *sampling)
    raise_on_fault(status, throw)
    return Tomography(dataclasses.replace(maps, status=jnp.asarray(status)), result.reference)
