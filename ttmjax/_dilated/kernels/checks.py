"""Checks on the times and the reference that an exact kernel is asked for."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.checks.arguments import as_array
from ..._core.checks.tracing import at_once, frozen, is_concrete, namespace, to_host
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.precision import compiled
from ..._core.state_checks import as_density_matrix, density_status, state_tolerance
from ..._core.status import Status, first_fault, flag
from ..._core.types import ArrayLike, ReferenceLike
from ..drives.functions import TracedFunction
from ..model.model import Model
from ..references.checks import as_correlated_path, is_function_of_time
from ..references.correlated import CorrelatedPath, CorrelatedReference
from .moving_projector import Fixed, Path, Samples

# Where in a period the reference is compared with the next period. It must repeat between the
# steps too, so these are irrational.
_PHASES = np.arange(8) * (5**0.5 - 1) / 2 % 1


def as_times(t: ArrayLike, s: ArrayLike) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    t, s = as_array(t, "t"), as_array(s, "s")
    if "c" in (t.dtype.kind, s.dtype.kind) or 0 in (t.size, s.size):
        raise TTMError("`t` and `s` must each be one or more real times.")
    try:
        t, s = namespace(t, s).broadcast_arrays(t.astype(float), s.astype(float))
    except ValueError as error:
        raise TTMError(
            f"`t` and `s` have shapes {t.shape} and {s.shape}, which do not broadcast."
        ) from error
    if is_concrete(t, s) and (t < s).any():
        raise TTMError(
            f"`t` is {t[t < s][0]}, before `s` = {s[t < s][0]}. The later time comes first."
        )
    return t, s


def as_path(given: ReferenceLike, model: Model) -> Path:
    """A path from a state, a JAX function of time, or a callable module."""
    reference: Any = getattr(given, "reference", given)
    if isinstance(reference, CorrelatedReference):
        return Path(as_correlated_path(reference, model), model.dtype)
    e = model.dims[1]
    if not is_function_of_time(reference):
        state, _ = as_density_matrix(reference, "reference", e, model.dtype)
        if state.size != e * e and not (is_concrete(state) and (state == state[:1]).all()):
            raise TTMError(
                f"`reference` has shape {state.shape}, but the exact kernel needs τ and its "
                "derivative at all times. Give one state or a function of time, or take the "
                "kernel of this reference's tensors with ttmjax.memory_kernel."
            )
        return Path(Fixed(state.reshape(-1, e, e)[0]), model.dtype)
    is_module = isinstance(reference, eqx.Module)
    try:
        if not (is_module and all(map(eqx.is_array, jax.tree.leaves(reference)))):
            reference = TracedFunction(reference)
        shape = jax.eval_shape(lambda t: reference(t), np.zeros(())).shape
    except (TypeError, jax.errors.JAXIndexError) as error:
        raise TTMError(
            "`reference` must be a function of t alone that JAX can trace, as its derivative is "
            "needed. Write it with jax.numpy in place of numpy, and jnp.where in place of `if`."
        ) from error
    if shape not in ((e, e), (e,), (e, 1)):
        raise TTMError(f"`reference` must return a ({e}, {e}) matrix, but gives shape {shape}.")
    return Path(reference, model.dtype)


@compiled
def _sample(path: Path, times: Float[Array, " k"]) -> Samples:
    return Samples(*jax.lax.map(lambda t: jax.jvp(path.given, (t,), (jnp.ones_like(t),)), times))


def _checked_samples(path: Path, times: Float[Array, " k"]) -> tuple[Samples, Int[Array, ""]]:
    """Checked samples, and a status."""
    if isinstance(path.function, CorrelatedPath):
        return at_once(_sample, path, times), flag(False, Status.INVALID_INPUT)
    if isinstance(path.function, Fixed):
        state = path.function.state
        states = namespace(state).broadcast_to(state, (len(times), *state.shape))
        slopes = 0 * states
    else:
        states, slopes = (as_array(part, "reference") for part in at_once(_sample, path, times))
    valid = density_status(states, "reference", state_tolerance(path.dtype))
    smooth = namespace(slopes).isfinite(frozen(slopes)).all()
    traces = states.trace(axis1=1, axis2=2).real[:, None, None]
    states = states / traces
    slopes = (slopes - states * slopes.trace(axis1=1, axis2=2)[:, None, None]) / traces
    return Samples(states, slopes), first_fault(valid, flag(~smooth, Status.INVALID_INPUT))


def samples_on(path: Path, grid: Grid) -> tuple[Samples, Int[Array, ""]]:
    """The reference at steps 0 to `starts`. On an endless grid it must repeat."""
    grid = to_host(grid)
    times = grid.time(np.arange(grid.starts + 1))
    if grid.points is not None:
        return _checked_samples(path, times)
    probes = grid.time(grid.transient + grid.period * np.concatenate([_PHASES, 1 + _PHASES]))
    samples, status = _checked_samples(path, namespace(times).concatenate([times, probes]))
    first, second = frozen(samples.states)[len(times) :].reshape(2, -1)
    drift = abs(first - second).max()
    broken = drift > state_tolerance(path.dtype)
    if is_concrete(broken) and broken:
        raise TTMError(
            f"`reference` changes by {drift:.2g} over the grid's period of {grid.period} step(s), "
            "so the kernel does not repeat. Use a period and transient that fit it, or for a "
            "finite run Grid.from_times(times)."
        )
    samples = Samples(*(part[: len(times)] for part in samples))
    return samples, first_fault(status, flag(broken, Status.NOT_PERIODIC))


def samples_at(
    path: Path, s: Float[Array, "..."], end: Float[Array, ""]
) -> tuple[Samples, Int[Array, ""]]:
    """The reference at the times `s`. It is checked up to `end` too."""
    probes = end - (end - s.min()) * _PHASES
    samples, status = _checked_samples(path, namespace(probes).concatenate([s.ravel(), probes]))
    return Samples(*(part[: s.size] for part in samples)), status
