"""Whether a change of the trace is noise or loss, and what follows from that.

This is plain arithmetic, the same for NumPy and JAX arrays.
"""

import math
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.basis import hermitian_basis
from ..._core.grid import Grid
from ..._core.precision import epsilon, precise
from ..._core.types import AnyArray, ArrayT

# Changes of the trace over the whole maps that are taken for an error: any, one that turns back
# or ceases, and one that raises the trace.
_NEGLIGIBLE, _SOLVER_ERROR, _NOISE = 5e-7, 2e-3, 0.1
# A steady change is in doubt up to this total, and this much a step.
_DOUBTFUL, _DOUBTFUL_RATE = 0.02, 1e-3
# From this size on, so is a fall that wavers, as by leakage to other levels.
_LEAKAGE = 2e-4
_BLOCKS = 8
# By what share of its largest step the trace may miss a law of loss.
_LAW_MISS = 0.2


class Verdict(NamedTuple):
    """The fields `keeps_trace` and `doubtful_loss` of `Tensors`."""

    kept: Bool[AnyArray, ""]
    doubtful_loss: Float[AnyArray, ""]


def largest(values: Float[ArrayT, "..."]) -> Float[ArrayT, ""]:
    """The largest magnitude."""
    return cast(ArrayT, abs(cast(Array, values)).max())


def trace_changes(maps: Float[AnyArray, "... n n"]) -> Float[AnyArray, "... probes"]:
    """What real maps add to the traces of a set of states that spans all others."""
    n = maps.shape[-1]
    d = math.isqrt(n)
    reach = np.diag(1 / abs(np.linalg.eigvalsh(hermitian_basis(d))).max(axis=1))[1:] / d**0.5
    probes = np.eye(n)[0] + np.concatenate([np.zeros((1, n)), reach, -reach])
    return maps[..., 0, :] @ probes.T.astype(maps.dtype) - 1


def _follows_a_law(
    maps: Float[AnyArray, "starts m n n"], onward: Int[AnyArray, "starts later"]
) -> tuple[Bool[AnyArray, ""], Bool[AnyArray, ""]]:
    """Whether each step changes the trace as a first step would from that state.

    A loss or gain operator acts so, and a solver's error seldom does. The second answer asks too
    that the steps differ, as a uniform drift would pass the first.
    """
    first = maps[:, 0, :1] - np.eye(1, maps.shape[-1], dtype=maps.dtype)[None]
    steps = maps[:, 1:, 0] - maps[:, :-1, 0]
    miss = abs(steps - (first[onward] @ maps[:, :-1])[:, :, 0]).max(initial=0)
    lawful = miss <= _LAW_MISS * largest(first)
    variation = abs(steps - first).max(initial=0)
    return lawful, lawful & (variation >= 2 * _LAW_MISS * largest(first))


@precise
def judge_trace(
    maps: Float[AnyArray, "starts m n n"], grid: Grid, negativity: Float[AnyArray, ""]
) -> Verdict:
    """No process raises the trace or has a negative Choi eigenvalue, so both measure error.

    A slow, steady change looks the same whether a solver drifts or the system leaks. It is in
    doubt, and counts as noise only if the maps show other errors as large. A change that follows
    the state, as under a non-Hermitian Hamiltonian, is real or at least in doubt.
    """
    length, changes = maps.shape[1], trace_changes(maps)
    # Means over a few blocks of steps, after the zero at step 0, see a trend through noise.
    blocks = np.array_split(np.arange(length), min(length, _BLOCKS))
    weights = [np.zeros(length)] + [np.isin(np.arange(length), b) / len(b) for b in blocks]
    times = (np.array(weights) @ np.arange(1, length + 1)).tolist()
    means = np.array(weights, maps.dtype)[None] @ changes
    later = np.tri(len(times), dtype=maps.dtype)[None, :, :, None]
    moves = later * (means[:, :, None] - means[:, None])
    size, trend, middle = largest(changes), largest(means), len(blocks) // 2
    late = largest(moves[:, -1, middle])
    rate = late / (times[-1] - times[middle])

    one_way = (moves.max() <= trend / 4) | (moves.min() >= -trend / 4)
    erroneous = ~one_way | (late <= trend / 5) | (size <= 2 * negativity)
    rounding = 200 * epsilon(maps.dtype)
    kept = (
        (size <= max(_NEGLIGIBLE, rounding))
        | ((size <= _SOLVER_ERROR) & erroneous)
        | ((size <= _NOISE) & (means.max() >= trend / 3))
    )
    visible = size > max(1e4 * epsilon(float), rounding)
    lasting = one_way & (late > trend / 50) & visible
    onward = grid.start(np.arange(len(maps))[:, None] + np.arange(1, length))
    lawful, follows_state = _follows_a_law(maps, onward)
    leaks = lasting & (means.max() < trend / 3) & (size > max(_NEGLIGIBLE, rounding))
    kept = kept & ~(follows_state & (leaks | (size > _SOLVER_ERROR)))
    slow = (size <= _DOUBTFUL) & (rate <= _DOUBTFUL_RATE)
    wavers = (changes.max() <= size / 50) & (size > _LEAKAGE) & (size > 2 * negativity)
    may_be_real = lasting | (lawful & visible) | (wavers & (late > trend / 50))
    return Verdict(kept, rate * ((lasting & slow) | (kept & may_be_real)))


def net_change(tensors: Float[AnyArray, "starts m n n"]) -> Float[AnyArray, "starts n n"]:
    """What a state adds to later ones over all lags, less itself."""
    return tensors.sum(axis=1) - np.eye(tensors.shape[-1], dtype=tensors.dtype)[None]


def trace_defect(tensors: Float[ArrayT, "starts m n n"]) -> Float[ArrayT, ""]:
    """The most that a state of coordinate size 1 can add to the trace, over all lags."""
    return cast(ArrayT, largest(net_change(tensors)[:, 0]))


def guess_trace(tensors: Float[AnyArray, "starts m n n"]) -> Verdict:
    """For plain tensors that came without their maps; any defect that may be noise is in doubt."""
    change, defect = net_change(tensors), trace_defect(tensors)
    rows, d, rounding = change[:, 0], math.isqrt(tensors.shape[-1]), 200 * epsilon(tensors.dtype)
    mean = rows.mean(axis=0)
    gain = mean[0] + ((mean[1:] ** 2).sum() / max(d - 1, 1)) ** 0.5
    slow = defect <= 5e-3 * largest(change) + rounding
    kept = (defect <= 5e-3) & (slow | (gain > 0.25 * defect))
    # The tiny term keeps the derivative finite where there is no defect.
    squares = (d - 1) * (rows[:, 1:] ** 2).sum(axis=1) + np.finfo(tensors.dtype).tiny ** 0.5
    rate = (abs(cast(Array, rows[:, 0])) + squares**0.5).max()
    return Verdict(kept, rate * (kept & (defect > rounding)))


def ideal_trace(tensors: AnyArray) -> tuple[Float[np.ndarray, "1 m n n"], Bool[np.ndarray, "..."]]:
    """The elements of real tensors that keep the trace exactly, and where they stand."""
    ideal = np.zeros((1, *tensors.shape[1:]), tensors.dtype)
    ideal[0, 0, 0, 0] = 1
    return ideal, (np.arange(tensors.shape[-1]) == 0)[None, None, :, None]


def is_rounded(tensors: Float[AnyArray, "starts m n n"]) -> Bool[AnyArray, ""]:
    """Whether rounding alone separates real tensors from ones that keep the trace."""
    defect = largest((tensors - ideal_trace(tensors)[0])[:, :, 0]) / (200 * epsilon(tensors.dtype))
    return (defect <= 1) | (defect <= largest(tensors))


def drift_of(
    tensors: Float[AnyArray, "starts m n n"], verdict: Verdict
) -> Float[AnyArray, "starts m n n"]:
    """What to take from the last tensor so that a defect which is noise cannot compound.

    The other tensors still give the maps' own states.
    """
    place = np.zeros((1, *tensors.shape[1:3], 1), tensors.dtype)
    place[0, -1, 0] = 1
    noisy = verdict.kept & (verdict.doubtful_loss == 0) & ~is_rounded(tensors)
    return place * (noisy * net_change(tensors)[:, None, :1])


def compounded(doubtful_loss: Float[AnyArray, ""], steps: int) -> Float[AnyArray, ""]:
    """An upper estimate of the trace lost over `steps`, if the drift is real; at most 2."""
    exponent = doubtful_loss * float(steps)
    return 1.5 * exponent / (1 + 0.75 * exponent)
