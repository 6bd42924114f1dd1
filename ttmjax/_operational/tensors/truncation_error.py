"""An estimate of the long-time error of truncation.

The truncated recursion is run beside the longest one that the tensors allow, so the gain of the
recursion is measured and not bounded. What lies beyond the last tensor is extrapolated from the
decay of the norms, with the gain seen at three shorter cuts. The caller supplies the runs; the
rest is plain arithmetic, the same for NumPy and JAX arrays.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._core.grid import Grid
from ..._core.precision import epsilon
from ..._core.types import AnyArray
from .comparison import Continuation, error_bound
from .recursion import as_weights

# Margins on the measured part, and on the extrapolated part, of the estimate.
_MEASURED_MARGIN, _EXTRAPOLATED_MARGIN = 1.5, 3.0
# An unknown initial correlation adds to the measured part.
_UNKNOWN_START_MARGIN = 2.0
FEWEST_LAGS = 5


class Estimate(NamedTuple):
    """A finite value, which means nothing unless the data supports it."""

    value: Float[AnyArray, ""]
    supported: Bool[AnyArray, ""]


def beyond_the_last(norms: Float[AnyArray, " lags"], floor: float) -> Estimate:
    """The sum of the norms past the last lag, if they are seen to decay."""
    width = (len(norms) - 1) // 4
    if len(norms) < FEWEST_LAGS:
        return Estimate(norms[0], np.array(False))
    first, second, third, last = norms[-4 * width :].reshape(4, width).sum(axis=1) + floor * width
    average = ((third + last) / (first + second)) ** 0.5
    ratio = average.clip(min=last / third).clip(max=0.9)
    remainder = last.clip(min=third * ratio) * ratio / (1 - ratio)
    negligible = third + last <= 100 * floor * width
    return Estimate(negligible * last + ~negligible * remainder, negligible | (average < 0.8))


def _inhomogeneous_norms(run: Continuation, grid: Grid) -> Float[AnyArray, " lags"]:
    """The norms of `Ξ_k = ρ_k - Σ T ρ` at steps 1 to m, from m + 1 states."""
    weights, history, (known, _, n) = as_weights(run.tensors), run.history, run.history.shape
    shares = (history @ weights[grid.start(np.arange(known))]).reshape(known, -1, known - 1, n)
    steps, sources = np.arange(1, known)[:, None], np.arange(known)[None]
    earlier = (sources < steps)[..., None, None]
    explained = (shares[sources, :, np.maximum(steps - sources - 1, 0)] * earlier).sum(axis=1)
    return error_bound(history[1:] - explained, False)


def truncation_error(
    cut: Callable[[int], Continuation],
    lags: int,
    grid: Grid,
    memory: int,
    distances: Callable[[Continuation, Sequence[Continuation]], Float[AnyArray, " others"]],
) -> Estimate:
    """The largest trace-norm error of the run `cut(memory)`, where `cut(lags)` is the longest."""
    witness = cut(lags)
    # The last tensor may have taken up a drift of the trace, which says nothing of the memory.
    counted = np.ones((1, *witness.tensors.shape[1:3], 1), witness.tensors.dtype)
    counted[0, -1, 0] = 0
    norms = error_bound(witness.tensors * counted, False).max(axis=0)
    if lags < FEWEST_LAGS:
        return Estimate(norms[0], np.array(False))
    floor, whole_history = 10 * epsilon(norms.dtype), len(witness.history) > lags
    if whole_history:
        norms = norms + _inhomogeneous_norms(witness, grid)
    cuts = sorted({memory, lags // 2, 5 * lags // 8, 3 * lags // 4} - {lags})
    apart = distances(witness, [cut(shorter) for shorter in cuts])
    tails = (np.arange(lags) >= np.array(cuts)[:, None]).astype(norms.dtype) @ norms + floor
    gain = (apart.clip(max=2) / tails).max().clip(min=1)
    measured = apart[cuts.index(memory)] if memory < lags else 0
    margin = _MEASURED_MARGIN if whole_history else _UNKNOWN_START_MARGIN
    beyond, supported = beyond_the_last(norms, floor)
    return Estimate(margin * measured + _EXTRAPOLATED_MARGIN * gain * beyond, supported)
