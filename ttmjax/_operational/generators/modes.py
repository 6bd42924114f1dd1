"""Maps as a sum of decaying modes, by Ho and Kalman's realisation. Traced.

Maps of a linear process are `Λ_k = C Aᵏ B`, so the block matrix `Λ_(a + b)` has the rank of the
part that the system both stirs and sees. Its singular vectors give the smallest such A.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..._core.linalg import factorise
from ..._core.types import AnyArray

# No time is longer than 2 to this power of steps.
DOUBLINGS = 48
# How much more the late maps count in a derivative. More would magnify their noise.
_LATE_WEIGHT = 1e3


class Window(NamedTuple):
    """Real maps over `a + b` steps and over one more, for all `offsets` a and b."""

    offsets: Int[AnyArray, " blocks"]
    before: Float[AnyArray, "blocks blocks n n"]
    after: Float[AnyArray, "blocks blocks n n"]


class Modes(NamedTuple):
    """`Λ_k = Σ_j exp(k exponents[j]) outputs[:, j] inputs[j]`, with no derivative."""

    exponents: Complex[Array, " modes"]
    outputs: Complex[Array, "n modes"]
    inputs: Complex[Array, "modes n"]

    @property
    def weights(self) -> Float[Array, " modes"]:
        """The most trace norm that each mode gives to a state at first."""
        sizes = jnp.linalg.norm(self.outputs, axis=0) * jnp.linalg.norm(self.inputs, axis=1)
        return len(self.outputs) ** 0.25 * sizes

    def maps(self, steps: Float[Array, " k"]) -> Float[Array, "k n n"]:
        factors = jnp.exp(steps[:, None] * self.exponents[None])
        return ((self.outputs[None] * factors[:, None]) @ self.inputs).real


class Process(NamedTuple):
    """`Λ_k = read @ stepᵏ @ enter`."""

    read: Float[Array, "n modes"]
    step: Float[Array, "modes modes"]
    enter: Float[Array, "modes n"]

    def maps(self, steps: Float[Array, " k"]) -> Float[Array, "k n n"]:
        """By squaring, since near an exceptional point the modes cancel to no digits."""

        def double(state: tuple[Array, Array], span: AnyArray) -> tuple[tuple[Array, Array], None]:
            power, states = state
            due = (steps // span % 2 == 1)[:, None, None]
            return (power @ power, jnp.where(due, states @ power, states)), None

        states = jnp.broadcast_to(self.enter.T, (len(steps), *self.enter.T.shape))
        (_, states), _ = jax.lax.scan(double, (self.step.T, states), 2.0 ** np.arange(DOUBLINGS))
        return (states @ self.read.T).swapaxes(1, 2)


class Realisation(NamedTuple):
    """A process, the eigenvectors of its step, and the two factors of the block matrix."""

    process: Process
    values: Complex[Array, " modes"]
    right: Complex[Array, "modes modes"]
    left: Complex[Array, "modes modes"]
    factors: tuple[Float[Array, "modes modes"], Float[Array, "modes modes"]]


def blocks_for(n: int) -> int:
    """Enough for about a hundred modes, or for eight times as many as the system has."""
    return min(24, max(8, 144 // n))


def window_of(maps: Float[AnyArray, "times n n"], steps: int) -> Window:
    """Samples of the maps over fewer than `steps` steps, closest together at first."""
    index = np.arange(blocks_for(maps.shape[-1]))
    offsets = index + np.round((steps // 2 - len(index)) * (index / index[-1]) ** 3).astype(int)
    sums = offsets[:, None] + offsets
    return Window(offsets, maps[sums], maps[sums + 1])


def inverse_of(matrix: Inexact[Array, "k k"]) -> Inexact[Array, "k k"]:
    """With two derivatives from its series, so that a batch factorises one matrix at a time."""
    inverse = factorise(jnp.linalg.inv, matrix)
    change = matrix - jax.lax.stop_gradient(matrix)
    return inverse - inverse @ change @ (inverse - inverse @ change @ inverse)


def _hankel(blocks: Float[AnyArray, "blocks blocks n n"]) -> Float[Array, "modes modes"]:
    finite = jnp.nan_to_num(blocks, posinf=0, neginf=0)
    return finite.swapaxes(1, 2).reshape(len(blocks) * blocks.shape[-1], -1)


def realise(window: Window, noise: Float[AnyArray, ""]) -> Realisation:
    """The modes that stand out from the `noise` of the maps. The rest are zero."""
    window, n = jax.lax.stop_gradient(window), window.before.shape[-1]
    rows, sizes, columns = factorise(jnp.linalg.svd, _hankel(window.before))
    kept = sizes > 3 * math.sqrt(len(sizes)) * noise
    scales = jnp.where(kept, sizes, 1) ** -0.5 * kept
    factors = rows * (sizes * scales)[None], columns.T * (sizes * scales)[None]
    rows, columns, before = (
        scales[:, None] * rows.T,
        columns.T * scales[None],
        _hankel(window.before),
    )
    # This is the identity but for the SVD's rounding, which would otherwise enter the slow rates.
    overlap = rows @ before @ columns + jnp.diag(~kept).astype(sizes.dtype)
    rows = factorise(jnp.linalg.inv, overlap) @ rows
    step = rows @ _hankel(window.after) @ columns
    process = Process(before[:n] @ columns, step, rows @ before[:, :n])
    values, right = factorise(jnp.linalg.eig, process.step)
    return Realisation(process, values, right, factorise(jnp.linalg.inv, right), factors)


def differentiable(found: Realisation, window: Window, memory: Float[Array, ""]) -> Process:
    """The process, with a derivative that is read from the late maps as far as it can be.

    A change that breaks a symmetry wakes modes which the realisation lacks. They would pass for
    changes of its own modes, until they have faded after about `memory` steps.
    """
    lateness = jnp.minimum(window.offsets / memory, 1)
    weights = jnp.repeat(_LATE_WEIGHT**lateness, window.before.shape[-1])[:, None]

    def left_inverse(factor: Array) -> Array:
        used = factor.any(axis=0)
        padded = jnp.concatenate([weights * factor, jnp.diag(~used).astype(factor.dtype)])
        basis, triangle = factorise(jnp.linalg.qr, padded)
        return (
            factorise(jnp.linalg.inv, triangle) @ (weights * basis[: len(factor)]).T * used[:, None]
        )

    rows, columns = map(left_inverse, found.factors)
    # These changes are zero in value. The late sums would magnify the noise of the maps themselves.
    before, after = (_hankel(blocks - jax.lax.stop_gradient(blocks)) for blocks in window[1:])
    (read, step, enter), n = found.process, window.before.shape[-1]
    overlap = rows @ before @ columns.T
    inverse = jnp.eye(len(overlap)) - overlap + overlap @ overlap
    step, enter = step + rows @ after @ columns.T, enter + rows @ before[:, :n]
    return Process(read + before[:n] @ columns.T, inverse @ step, inverse @ enter)


def _exponents(values: Complex[Array, " modes"], noise: AnyArray) -> Complex[Array, " modes"]:
    """A change of less than `noise` in a step counts as none, and no mode may grow."""
    exponents = jnp.log(jnp.where(abs(values) > noise, values, noise))
    decays = jnp.where(exponents.real < -noise, exponents.real, 0)
    return decays + 1j * jnp.where(abs(exponents.imag) > noise, exponents.imag, 0)


def modes_of(found: Realisation, noise: Float[AnyArray, ""]) -> Modes:
    read, _, enter = found.process
    return Modes(_exponents(found.values, noise), read @ found.right, found.left @ enter)


def bounded(found: Realisation, noise: Float[AnyArray, ""]) -> Process:
    """The process with the exponents of `modes_of`."""
    process, exponents = found.process, _exponents(found.values, noise)
    changes = jnp.where(exponents.real == 0, jnp.exp(exponents) - found.values, 0)
    return process._replace(step=process.step + (found.right * changes[None] @ found.left).real)
