"""References with real parameters that are density matrices by construction."""

import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.checks.arguments import as_array, as_count
from ..._core.checks.tracing import at_once, frozen, is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_even, require_grid
from ..._core.precision import real_dtype
from ..._core.state_checks import as_density_matrix
from ..._core.types import StateLike


def _factors(states: StateLike, rank: int | None) -> Complex[np.ndarray, "k e rank"]:
    """Matrices A with `A A† = τ` that vary smoothly with τ, on the `rank` most populated levels."""
    states = as_array(getattr(states, "array", states), "states")
    if not is_concrete(states):
        raise TTMError("`states` is traced. Build the reference outside jit, and pass it in.")
    e = states.shape[-2] if states.ndim > 1 else states.size
    dtype = np.result_type(states.dtype if states.dtype.kind in "fc" else float, np.complex64)
    matrices = np.reshape(as_density_matrix(states, "states", e, dtype)[0], (-1, e, e))
    rank = e if rank is None else as_count(rank, "rank", 1)
    if rank > e:
        raise TTMError(f"`rank` is {rank}, above the environment's dimension {e}. Lower it.")
    values, vectors = np.linalg.eigh(matrices)
    roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.conj().swapaxes(1, 2)
    return roots @ np.linalg.eigh(matrices.mean(axis=0))[1][:, -rank:]


def _delays(harmonics: int) -> tuple[Float[np.ndarray, " waves"], Float[np.ndarray, " waves"]]:
    """The orders and phases with which cosines give a Fourier series' cosines, then its sines."""
    orders = np.concatenate([np.arange(harmonics + 1), np.arange(1, harmonics + 1)])
    return orders, np.where(np.arange(len(orders)) > harmonics, math.pi / 2, 0)


@jax.jit
def _states(parts: Float[Array, "2 ... e rank"]) -> Complex[Array, "... e e"]:
    factors = parts[0] + 1j * parts[1]
    products = (factors[..., :, None, :] * factors.conj()[..., None, :, :]).sum(axis=-1)
    return products / (parts**2).sum(axis=(0, -2, -1))[..., None, None]


@jax.jit
def _series(parameters: Float[Array, "2 k e rank"], angles: Float[Array, "..."]) -> Array:
    orders, phases = _delays(parameters.shape[1] // 2)
    waves = jnp.cos(angles[..., None] * orders - phases)
    waves = waves.astype(real_dtype(parameters.dtype))[None, ..., None, None]
    shape = (2, *[1] * angles.ndim, *parameters.shape[1:])
    return _states((waves * parameters.reshape(shape)).sum(axis=-3))


class TrainableReference(eqx.Module):
    """`τ = A A† / tr(A A†)`, where A is `e × rank` and its parts are the only leaves.

    Build one with `constant`, `per_phase` or `fourier`, and pass it wherever a reference goes.
    A `rank` below e suits large environments. An empty level has zero gradient, so start from a
    slightly mixed state.

    >>> reference = tj.TrainableReference.constant(np.diag([0.75, 0.25]))
    >>> reference.parameters.shape, round(float(reference(0.0)[0, 0].real), 9)
    ((2, 1, 2, 2), 0.75)
    """

    parameters: Float[Array, "2 k e rank"]
    frequency: float | None = eqx.field(static=True)

    @classmethod
    def _of(cls, factors: np.ndarray, frequency: float | None) -> "TrainableReference":
        parts = cast(Array, np.stack([factors.real, factors.imag]))
        return cls(parts, frequency)

    @classmethod
    def constant(cls, state: StateLike, *, rank: int | None = None) -> "TrainableReference":
        """One state for all times."""
        factors = _factors(state, rank)
        if len(factors) > 1:
            raise TTMError(f"`state` holds {len(factors)} states. Give one, or use per_phase.")
        return cls._of(factors, 0.0)

    @classmethod
    def per_phase(
        cls, states: StateLike, grid: Grid, *, rank: int | None = None
    ) -> "TrainableReference":
        """An independent state for each start, beginning at `(e, e)` or `(starts, e, e)`."""
        return cls._of(_on_starts(_factors(states, rank), grid), None)

    @classmethod
    def fourier(
        cls, states: StateLike, grid: Grid, harmonics: int = 1, *, rank: int | None = None
    ) -> "TrainableReference":
        """A smooth function with the grid's period, as the continuous kernel needs.

        A is a Fourier series, first fitted to `states`, `(e, e)` or `(starts, e, e)`.
        """
        factors = _on_starts(_factors(states, rank), grid)[grid.transient :]
        require_even(grid, "A Fourier reference")
        if not is_concrete(grid):
            raise TTMError("`grid` is traced. Build the reference outside jit, and pass it in.")
        harmonics = as_count(harmonics, "harmonics")
        if 2 * harmonics >= grid.period:
            raise TTMError(
                f"{harmonics} `harmonics` need a period above {2 * harmonics} steps, but it is "
                f"{grid.period}. Use fewer."
            )
        frequency = 2 * math.pi / (grid.period * float(grid.dt))
        times = np.asarray(frozen(grid).time(np.arange(grid.transient, grid.starts)))
        orders, phases = _delays(harmonics)
        waves = np.cos(frequency * times[:, None] * orders - phases)
        fitted = np.tensordot(np.linalg.pinv(waves), factors, 1)
        return cls._of(fitted.astype(factors.dtype), frequency)

    def on(self, grid: Grid) -> Complex[Array, "starts e e"]:
        """τ at each start of the grid."""
        if self.frequency is None:
            return at_once(_states, self.parameters)
        return self(grid.time(np.arange(grid.starts)))

    def __call__(self, t: Float[Array, "..."]) -> Complex[Array, "... e e"]:
        if self.frequency is None:
            raise TTMError(
                "A per_phase reference has no values between the steps. "
                "Use TrainableReference.fourier for a function of time."
            )
        return at_once(_series, self.parameters, self.frequency * t)

    def __repr__(self) -> str:
        form = {None: "per_phase", 0.0: "constant"}.get(self.frequency, "fourier")
        return f"TrainableReference({form}, parameters={self.parameters.shape})"


def _on_starts(factors: np.ndarray, grid: Grid) -> np.ndarray:
    require_grid(grid)
    if len(factors) not in (1, grid.starts):
        raise TTMError(
            f"`states` holds {len(factors)} states. Give one, or one for each of the grid's "
            f"{grid.starts} starts."
        )
    return np.broadcast_to(factors, (grid.starts, *factors.shape[1:]))
