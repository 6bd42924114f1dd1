"""d² Floquet modes S, and the embedding `S (tr_E S)⁻¹`, which has no memory.

The span of the modes at one phase evolves into that at the next, so nothing ever leaves it. With
the slowest modes, all else fades soonest. If the system hardly shows some of those, the embedding
is large, and the modes that weigh most in the system's own dynamics take their place.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.checks.capacity import capacity
from ..._core.precision import compiled, epsilon
from ..._core.types import AnyArray
from ..evolution.process import JointProcess
from .correlated import embeddings_of

# A stride ends after this many steps, or once some state of the system has shrunk to the second.
_STRIDE, _SHRUNK = 16, 0.3
# The search holds at most this many joint states, or the second number of strides if that is more.
_MOST_STATES, _FEWEST_STRIDES = 256, 12


class SlowModes(NamedTuple):
    """Embeddings within the norm, for the phases after the transient."""

    embeddings: list[Float[np.ndarray, "period n size"]]
    origin: str | None = None  # which modes make the only one, if some have converged


@compiled
def _one_period(
    process: JointProcess, rows: Float[AnyArray, "n size"]
) -> tuple[Array, Float[Array, "period n size"], Float[Array, "period n n"]]:
    """The rows after a period, at each phase before that, and their tr_E."""
    step = lambda rows, k: (process.advance(k, rows), rows)
    steps = process.grid.transient + jnp.arange(process.grid.period)
    rows, phases = jax.lax.scan(step, jnp.asarray(rows), steps)
    return rows, phases, process.reduce(phases)


@compiled
def _mixed(process: JointProcess, rows: Float[Array, "n size"]) -> Float[Array, "n size"]:
    return embeddings_of(process, 0 * rows)


def clipped(
    process: JointProcess, rows: Float[np.ndarray, "k n size"], max_norm: float
) -> tuple[Float[np.ndarray, "k n size"], bool]:
    """The nearest embeddings whose norm is within the bound, and whether they differ. Host."""
    # The product with 1/e has the norm 1/√e, and is orthogonal to all that tr_E removes.
    mixed, room = np.asarray(_mixed(process, rows[0])), math.sqrt(max_norm**2 - 1 / process.dims[1])
    left, values, right = np.linalg.svd(rows - mixed, full_matrices=False)
    if values.max() <= room:
        return rows, False
    return mixed + (left * np.minimum(values, room)[:, None]) @ right, True


_completed = compiled(embeddings_of)


def _embedding(
    process: JointProcess, span: Float[np.ndarray, "n size"], max_norm: float
) -> tuple[Float[np.ndarray, "period n size"], bool]:
    """The embedding into this span as it evolves, and whether it is whole and within the norm."""
    _, phases, systems = map(np.asarray, _one_period(process, span))
    inverses = np.linalg.pinv(systems, rcond=epsilon(span.dtype) ** 0.75)
    whole = np.allclose(inverses @ systems, np.eye(len(span)), atol=1e-3)
    rows, changed = clipped(process, np.asarray(_completed(process, inverses @ phases)), max_norm)
    return rows, whole and not changed


def _choose(
    values: Complex[np.ndarray, " k"],
    modes: Complex[np.ndarray, "k k"],
    systems: Float[np.ndarray, "k n"],
    merits: Float[np.ndarray, " k"],
    distinct: bool,
) -> Float[np.ndarray, "n k"] | None:
    """Orthonormal coordinates for the span of the best n modes, with conjugate ones together.

    With `distinct`, a mode counts only as far as the system tells it from those already chosen.
    """
    n, chosen = systems.shape[1], np.zeros((0, len(values)), systems.dtype)
    seen, left = modes @ systems, values.imag >= 0
    seen /= np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-30)
    while len(chosen) < n:
        known = np.linalg.qr((chosen @ systems).T)[0]
        news = np.linalg.norm(seen - seen @ known @ known.T, axis=1) if distinct else 1
        fits = left & ((values.imag == 0) | (len(chosen) + 2 <= n) | (not distinct))
        if not fits.any():
            return None
        best = int(np.argmax(np.where(fits, merits * news, -1)))
        parts = [modes[best].real, modes[best].imag][: 1 + (values[best].imag != 0)]
        chosen, left[best] = np.concatenate([chosen, parts]), False
    return np.linalg.qr(chosen.T)[0].T if len(chosen) == n else None


_reduce = compiled(lambda process, rows: process.reduce(rows))


class _Krylov:
    """Block Arnoldi from a product embedding, over strides of whole periods. Host."""

    def __init__(self, process: JointProcess, product: Float[np.ndarray, "n size"]) -> None:
        self.process, self.product, self.periods = process, product, 0
        self.block = np.linalg.qr(product.T)[0].T
        self.basis = self.images = product[:0]
        self.systems = np.zeros((0, len(product)), product.dtype)
        rows, smallest = product, 1.0
        while self.periods * process.grid.period < _STRIDE and smallest > _SHRUNK:
            rows, self.periods = np.asarray(_one_period(process, rows)[0]), self.periods + 1
            system = np.nan_to_num(np.asarray(_reduce(process, rows)))
            smallest = np.linalg.svd(system, compute_uv=False)[-1]

    def extend(self) -> None:
        count, rounding = len(self.block), epsilon(self.block.dtype)
        rows = np.pad(self.block, ((0, len(self.product) - count), (0, 0)))
        self.systems = np.concatenate(
            [self.systems, np.asarray(_reduce(self.process, rows))[:count]]
        )
        for _ in range(self.periods):
            rows = np.asarray(_one_period(self.process, rows)[0])
        self.basis = np.concatenate([self.basis, self.block])
        self.images, rest = np.concatenate([self.images, rows[:count]]), np.nan_to_num(rows[:count])
        for least in (100 * rounding, 0.5):
            _, sizes, rest = np.linalg.svd(rest - (rest @ self.basis.T) @ self.basis, False)
            rest = rest[sizes > least]
        self.block = rest

    def spans(self) -> dict[str, tuple[Float[np.ndarray, "n size"], float]]:
        """Each choice of modes, and how much of it leaves its span in a stride."""
        matrix, found = self.images @ self.basis.T, {}
        values, vectors = np.linalg.eig(matrix)
        modes = np.linalg.pinv(vectors)
        # The share of each mode in the trace of the system's own map.
        weights = np.abs((self.product @ self.basis.T @ vectors * (modes @ self.systems).T).sum(0))
        for name, merits in {"slow modes": np.abs(values), "system modes": weights}.items():
            chosen = _choose(values, modes, self.systems, merits, merits is weights)
            if chosen is not None:
                span, image = chosen @ self.basis, chosen @ self.images
                found[name] = span, float(np.linalg.norm(image - (image @ span.T) @ span))
        return found


def slow_modes(
    process: JointProcess, product: Float[np.ndarray, "n size"], max_norm: float
) -> SlowModes:
    """Search among the states that a product embedding evolves into. Host."""
    krylov, embeddings, n = _Krylov(process, product), [], len(product)
    floor = max(float(process.step_error), 1e3 * epsilon(product.dtype))
    most = min(max(_MOST_STATES // n, _FEWEST_STRIDES), capacity() // (8 * product.nbytes))
    due = 2
    for strides in range(1, max(2, most) + 1):
        krylov.extend()
        if not np.isfinite(krylov.images).all():
            return SlowModes([])
        last = strides >= most or len(krylov.block) == 0
        if strides == 1:
            embeddings.append(_embedding(process, krylov.images, max_norm)[0])
        if strides < due and not last:
            continue
        due = strides + 1 + strides // 6
        for name, (span, leak) in krylov.spans().items():
            system = np.linalg.svd(np.asarray(_reduce(process, span)), compute_uv=False)[-1]
            if leak > floor and not last:
                if system * max_norm > 1:  # these may yet converge
                    break
                continue
            rows, bounded = _embedding(process, span, max_norm)
            if bounded and leak <= 100 * floor:
                return SlowModes([rows], name)
            embeddings.append(rows)
            last |= name == "system modes"
        if last:
            break
    return SlowModes(embeddings[:1] + embeddings[1:][-2:])
