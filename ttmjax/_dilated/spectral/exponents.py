"""A correlation function in a real basis of decaying exponentials and damped sines."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from ..._core.types import AnyArray


class Exponents(eqx.Module):
    """`C(t) = Σ_k c_k φ_k(t) + m δ(t)` for t ≥ 0, where the whole δ lies at t ≥ 0.

    Each mode has a decay γ, and the first few also a frequency ω. The terms φ are
    `exp(-γt) cos ωt` for every mode, and then `exp(-γt) sin ωt` for those with a frequency.
    The rows of `amplitudes` are the real and imaginary parts, with m in the last column.
    """

    decays: Float[AnyArray, " modes"]
    frequencies: Float[AnyArray, " pairs"]
    amplitudes: Float[AnyArray, "2 terms+1"]

    @property
    def terms(self) -> int:
        return len(self.decays) + len(self.frequencies)

    def transformed(self, z: Complex[AnyArray, " m"]) -> Any:
        """The Laplace transforms of both parts. Operators alone keep concrete input concrete."""
        pairs, modes, values = len(self.frequencies), len(self.decays), self.amplitudes
        shifted, turning = self.decays[:, None] + z[None], self.frequencies[:, None]
        square = shifted[:pairs] ** 2 + turning**2
        paired = values[:, :pairs] @ (shifted[:pairs] / square)
        paired = paired + values[:, modes:-1] @ (turning / square)
        return paired + values[:, pairs:modes] @ (1 / shifted[pairs:]) + values[:, -1:]

    def as_complex(self) -> tuple[Complex[np.ndarray, " k"], Complex[np.ndarray, " k"]]:
        """Concrete `a` and `ν` in `Σ a exp(-νt)`, without the δ."""
        decays, frequencies = np.asarray(self.decays), np.asarray(self.frequencies)
        pairs, modes = len(frequencies), len(decays)
        values = np.asarray(self.amplitudes).T @ [1, 1j]
        cosines, plain, sines = values[:pairs], values[pairs:modes], values[modes:-1]
        rates = decays[:pairs] + 1j * frequencies
        amplitudes = [(cosines + 1j * sines) / 2, (cosines - 1j * sines) / 2, plain]
        return np.concatenate(amplitudes), np.concatenate([rates, rates.conj(), decays[pairs:]])


def group_rates(rates: Complex[np.ndarray, " k"]) -> tuple[tuple[int, ...], int]:
    """The mode of each rate, and how many modes oscillate. Equal and conjugate rates share one."""
    oscillates = np.abs(rates.imag) > 1e-12 * np.abs(rates)
    folded = rates.real + 1j * np.abs(rates.imag) * oscillates
    first = (np.abs(folded[:, None] - folded) <= 1e-12 * np.abs(folded)).argmax(axis=1)
    leaders = sorted(set(first.tolist()), key=lambda k: (not oscillates[k], k))
    return tuple(leaders.index(k) for k in first), int(oscillates[leaders].sum())


def from_complex(
    amplitudes: Complex[AnyArray, " k"],
    rates: Complex[AnyArray, " k"],
    modes: tuple[int, ...],
    pairs: int,
) -> Exponents:
    """`Σ a exp(-νt)`, given each rate's mode. Operators alone keep concrete input concrete."""
    count = max(modes) + 1
    member = np.equal.outer(np.arange(count), modes).astype(float)
    leaders = member.argmax(axis=1)
    sense = 1 - 2.0 * (rates.imag * rates.imag[leaders[list(modes)]] < 0)
    slots = np.eye(count + pairs + 1)
    values = slots[:, :count] @ member @ amplitudes
    values = values + slots[:, count:-1] @ member[:pairs] @ (-1j * sense * amplitudes)
    parts = (np.array([1, -1j])[:, None] * values[None]).real
    return Exponents(rates.real[leaders], rates.imag[leaders[:pairs]], parts)
