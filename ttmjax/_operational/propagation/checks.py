"""Checks on the states from which a run begins."""

import numpy as np
from jaxtyping import Complex

from ..._core.basis import vectorise
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError, warn
from ..._core.state_checks import Start, as_matrices, as_start
from ..._core.types import StateLike
from ..tensors.tensors import Tensors
from .plausibility import PHYSICAL_SLACK

_SEVERAL_STARTS = "For several starts, use jax.vmap or a loop"
# By how much of its size the last state may miss what the recursion, or the maps alone, predict.
_RECURSION_MISS, _PRODUCT_MISS = 0.1, 0.5


def _warn_of_unrelated_states(tensors: Tensors, states: Complex[np.ndarray, "k d d"]) -> None:
    """Initial correlations fade, so the last state of one run follows from the earlier ones."""
    vectors, last = vectorise(states), len(states) - 1
    if tensors.opening is not None and last < tensors.memory:
        last = min(last, len(tensors.opening))
        expected, allowed = np.asarray(tensors.opening)[last - 1] @ vectors[0], _PRODUCT_MISS
    else:
        sources = np.arange(max(0, last - tensors.memory), last)
        weights = np.asarray(tensors.array)[tensors.grid.start(sources), last - sources - 1]
        expected, allowed = np.einsum("lab,lb->a", weights, vectors[sources]), _RECURSION_MISS
    miss = np.linalg.norm(vectors[last] - expected)
    if miss > allowed * np.linalg.norm(vectors, axis=1).max():
        warn(
            f"`history` is read as steps 0 to {len(states) - 1} of one run, but its step {last} is "
            f"{miss:.2g} away from what the earlier ones predict. {_SEVERAL_STARTS}. If it is one "
            "run from a correlated start, give more of it, or use a longer memory."
        )


def as_history(tensors: Tensors, history: StateLike, operator: bool = False) -> Start:
    """One state or the first few, as `(k, d, d)`."""
    d = tensors.dimension
    start = as_start(
        history, "history", d, tensors.array.dtype, operator=operator, slack=PHYSICAL_SLACK
    )
    if start.matrix.ndim > 3:
        raise TTMError(
            f"`history` must have shape ({d}, {d}) or (k, {d}, {d}), but has "
            f"{start.matrix.shape}. For a batch, use jax.vmap."
        )
    matrix = start.matrix.reshape(-1, d, d)
    if len(matrix) > 1 and as_matrices(history, "history", d)[1]:
        raise TTMError(
            "`history` holds several kets, but it stands for the first states of one run. "
            f"{_SEVERAL_STARTS}; for a history, give density matrices."
        )
    if tensors.opening is not None and 1 < len(matrix) < tensors.memory:
        raise TTMError(
            f"`history` has {len(matrix)} states, but these fitted tensors need one product "
            f"state or at least {tensors.memory} states of one run. {_SEVERAL_STARTS}."
        )
    if len(matrix) > 1 and is_concrete(tensors, matrix):
        _warn_of_unrelated_states(tensors, np.asarray(matrix))
    return start._replace(matrix=matrix)
