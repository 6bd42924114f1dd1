"""A qubit's noise spectrum from measurement counts.

Under the Hamiltonian ξ(t) σz, the memory kernel of the coherence is -4 C(t) to second order in
the noise, where C(t) = ⟨ξ(t) ξ(0)⟩. The counts are all that the fit sees. Needs matplotlib.
"""

import jax

jax.config.update("jax_enable_x64", True)

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float

import ttmjax as tj

SHOTS, DELAYS, DT, STRENGTH, RATE = 10_000, 20, 0.2, 0.1, 1 - 2j

grid, times, omega = tj.Grid(DT), DT * np.arange(DELAYS + 1), np.linspace(0, 6, 61)
correlation = STRENGTH * np.exp(-RATE * times).real
spectrum = STRENGTH * (1 / (RATE + 1j * omega) + 1 / (RATE - 1j * omega)).real

# The laboratory: counts[input, delay, setting, outcome], for Gaussian noise.
paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
axes = np.array([sign * axis for axis in np.eye(3) for sign in (1, -1)])
inputs = (np.eye(2) + np.tensordot(axes, paulis, 1)) / 2
coherence = np.exp(-4 * STRENGTH * ((RATE * times - 1 + np.exp(-RATE * times)) / RATE**2).real)
means = axes[:, None] * np.stack([coherence, coherence, np.ones(DELAYS + 1)], axis=1)[1:]
counts = np.random.default_rng(0).multinomial(SHOTS, np.stack([1 + means, 1 - means], -1) / 2)


def noise(tensors: tj.Tensors) -> Float[np.ndarray, " times+frequencies"]:
    """C(t), and then its Fourier transform by the trapezoidal rule."""
    kernel = tj.memory_kernel(tensors, order=2)
    values = -np.append(kernel.diagonal[0, 1, 1], kernel.array[0, :, 1, 1]).real / 4
    weights = DT * np.r_[1, np.full(DELAYS - 1, 2), 1]
    return np.append(values, np.cos(np.outer(omega, times)) @ (weights * values))


maps = tj.Maps.from_counts(counts, grid, inputs=inputs)
print(tj.fit_tensors(maps).fit)
bands = tj.bootstrap(lambda m: noise(tj.fit_tensors(m)), counts, grid, inputs=inputs, samples=40)
raw, truth = noise(tj.transfer_tensors(maps)), np.append(correlation, spectrum)

figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
parts = (times, slice(DELAYS + 1), "t", "C(t)"), (omega, slice(DELAYS + 1, None), "ω", "S(ω)")
for panel, (points, part, xlabel, ylabel) in zip(panels, parts, strict=True):
    misses = (np.stack([bands.estimate, raw]) - truth)[:, part]
    fitted, plain = np.sqrt(np.mean(misses**2, axis=1)) / truth[part].max()
    print(f"{ylabel} is off by {fitted:.0%} of its peak, and by {plain:.0%} without the fit.")
    panel.fill_between(points, bands.lower[part], bands.upper[part], alpha=0.3)
    panel.plot(points, bands.estimate[part], label="fitted, with 95% band")
    panel.plot(points, raw[part], ".", color="0.6", label="without the fit")
    panel.plot(points, truth[part], "k:", label="truth")
    panel.set(xlabel=xlabel, ylabel=ylabel)
    assert fitted < 0.15
panels[0].legend()
figure.savefig("noise_spectrum.png", dpi=80)
