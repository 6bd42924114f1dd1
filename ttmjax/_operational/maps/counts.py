"""Maps from counts of Pauli measurements, by linear inversion."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._core.channels import PAULIS
from ..._core.checks.arguments import as_array, is_sequence
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import frozen, is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.precision import precise, real_dtype
from ..._core.types import ArrayLike
from .factorisations import pseudo_inverse
from .families import with_starts
from .trajectories import RunsLike, as_inputs, fit_maps

_MOST_QUBITS = 5
# A weighted fit of more would have thousands of parameters.
_MOST_WEIGHTED_QUBITS = 2

CountsLike: TypeAlias = ArrayLike | Mapping[str, "CountsLike"] | Sequence["CountsLike"]


def _listed(value: CountsLike) -> ArrayLike:
    """Nested lists from dictionaries of settings such as "XZ", or of outcomes such as "01"."""
    if is_sequence(value):
        return [_listed(item) for item in value]
    if not isinstance(value, Mapping):
        return cast(ArrayLike, value)
    qubits = len(str(next(iter(value), "")))
    if 0 < qubits <= _MOST_QUBITS:
        settings, outcomes = (
            ["".join(label) for label in itertools.product(letters, repeat=qubits)]
            for letters in ("XYZ", "01")
        )
        if set(value) == set(settings):
            return [_listed(value[label]) for label in settings]
        if set(value) <= set(outcomes):
            return [_listed(value.get(label, 0)) for label in outcomes]
    raise TTMError(
        f"`counts` holds a dictionary with the keys {list(value)!r:.80}. Keys must be all the "
        f'settings, such as "XZ", or outcomes, such as "01", for at most {_MOST_QUBITS} qubits.'
    )


def as_counts(
    counts: CountsLike, grid: Grid
) -> Float[Array, "starts inputs times settings outcomes"]:
    array = as_array(_listed(counts), "counts")
    shape = array.shape
    qubits = shape[-1].bit_length() - 1 if shape else 0
    fits = array.ndim in (4, 5) and 0 not in shape and shape[-2:] == (3**qubits, 2**qubits)
    if not fits or not 0 < qubits <= _MOST_QUBITS or array.dtype.kind == "c":
        raise TTMError(
            "`counts` must be real with shape ([starts,] inputs, times, 3^q, 2^q) for q = 1 to "
            f"{_MOST_QUBITS} qubits, but is {array.dtype} of shape {shape}. The last two axes are "
            "the settings X, Y, Z and the outcomes +1, -1 of each qubit."
        )
    array = array.astype(float)
    if is_concrete(array):
        for fault, wrong in (("a negative count", array < 0), ("no shots", array.sum(-1) == 0)):
            if wrong.any():
                raise TTMError(
                    f"`counts` has {fault} at index {np.argwhere(wrong)[0].tolist()}. Give how "
                    "often each outcome occurred, for every setting."
                )
    return with_starts(array, 4, grid, "counts")


def _duals(d: int) -> Complex[np.ndarray, "settings outcomes d d"]:
    """What each outcome adds to the estimate of the state, for each unit of its frequency."""
    single = np.array([[PAULIS[0] / 6 + sign * p / 2 for sign in (1, -1)] for p in PAULIS[1:]])
    return functools.reduce(np.kron, [single] * (d.bit_length() - 1))


def _estimate_states(counts: Float[Array, "... settings outcomes"], dtype: np.dtype) -> Array:
    """Each Pauli string's mean over all the settings that measure it, as a density matrix."""
    settings, d = counts.shape[-2:]
    size = 2 * settings * d**3 * 16 + 6 * counts.size * 8
    require_memory(size, "Inverting these counts", "Use fewer qubits or times.")
    duals = _duals(d).astype(dtype)
    frequencies = (counts / counts.sum(axis=-1, keepdims=True)).astype(real_dtype(dtype))
    flat = frequencies.reshape(-1, settings * d) @ duals.reshape(settings * d, d * d)
    return flat.reshape(*counts.shape[:-2], d, d)


def shot_covariance(
    counts: Float[Array, "starts inputs times settings outcomes"],
    inputs: Complex[Array, "#starts inputs d d"],
    measured: bool,
) -> Float[Array, "starts length+1 n-1 n n"] | None:
    """`Maps.covariance`. If the `inputs` are `measured`, the first time is theirs."""
    (counts, inputs), d = frozen((counts, inputs)), counts.shape[-1]
    if d > 2**_MOST_WEIGHTED_QUBITS:
        return None
    paulis = functools.reduce(np.kron, [PAULIS] * (d.bit_length() - 1)).reshape(d * d, -1).conj().T
    values = (_duals(d).reshape(-1, d, d * d) @ paulis).real[..., 1:]
    shots = counts.sum(axis=-1)[..., None, None]
    # Laplace's rule, since an outcome that was never seen is not impossible.
    chances = (counts[..., None, :] + 1) / (shots + d)
    variances = ((chances @ values**2 - (chances @ values) ** 2) / shots).sum(axis=(-3, -2))
    # Probabilities, whole or not, tell nothing of their noise.
    variances *= (counts == counts.round()).all() & (shots > 1).all()
    if not measured:
        variances = variances[:, :, np.arange(-1, counts.shape[2])]
        variances *= (np.arange(counts.shape[2] + 1) > 0)[:, None]
    means = inputs.reshape(*inputs.shape[:2], -1) @ paulis.astype(inputs.dtype)
    inverse = pseudo_inverse(means).real[:, None, None]
    covariance = inverse * variances.transpose(0, 2, 3, 1)[..., None, :] @ inverse.swapaxes(-1, -2)
    return covariance.astype(inverse.dtype)


@precise
def maps_from_counts(
    counts: CountsLike, grid: Grid, inputs: RunsLike | str | None, dtype: np.dtype
) -> tuple[Complex[Array, "starts length n n"], Array | None, Bool[Array, ""]]:
    """The maps, their covariance, and whether traced counts and inputs are valid."""
    counts = as_counts(counts, grid)
    states = _estimate_states(counts, dtype)
    _, count, times, d, _ = states.shape
    if inputs is None or isinstance(inputs, str):
        if inputs != "measured" or times < 2:
            raise TTMError(
                "`inputs` must be the prepared states, if `counts` begins after one step, or "
                '"measured", if it begins at the time of preparation and has a later time too.'
            )
        # Shot noise lends full rank to any set, at a condition number above about √shots.
        shots = frozen(counts)[:, :, 0].sum(axis=-1).min()
        limit = shots**0.5 / 2 + 1e3 * (shots < 1.5)  # probabilities have no shot noise
        maps, complete = fit_maps(states[:, :, 0], states[:, :, 1:], "counts", limit)
        covariance = shot_covariance(counts, states[:, :, 0], True)
    else:
        prepared = as_inputs(inputs, grid, dtype)
        if prepared.shape != (count, d, d):
            raise TTMError(
                f"`inputs` has shape {prepared.shape}, but `counts` is for {count} inputs of "
                f"dimension {d}. Give one state for each."
            )
        traces = frozen(prepared).trace(axis1=1, axis2=2)
        if is_concrete(traces) and abs(traces - 1).max() > 1e-3:
            raise TTMError(f"`inputs` must be normalised, but the traces are {traces.real}.")
        maps, complete = fit_maps(prepared[None], states, "inputs")
        covariance = shot_covariance(counts, prepared[None], False)
    return maps, covariance, complete & (counts >= 0).all()
