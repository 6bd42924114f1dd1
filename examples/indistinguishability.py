"""How alike a quantum dot's photons are after a π pulse, against temperature. Times are in ps."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import simpson

import ttmjax as tj
from ttmjax.units import KELVIN

jax.config.update("jax_enable_x64", True)

LOWER, ONE, EXCITON = np.array([[0, 1], [0, 0]]), np.eye(2), np.diag([0, 1])
ALPHA, CUTOFF, DECAY, WIDTH = 0.027, 2.2, 1 / 25, 0.1  # a cavity has shortened the lifetime
KELVINS, GRID = np.array([4, 10, 20]), tj.Grid(0.25, transient=6)
# The phonons act within a few ps, and later waits can be far apart.
STEPS = np.append(np.arange(20), np.arange(20, 701, 10))
TIMES = GRID.dt * STEPS


def density(w: jax.Array) -> jax.Array:
    return np.pi * ALPHA * w**3 * jnp.exp(-((w / CUTOFF) ** 2))


def coherence(kelvin: float) -> np.ndarray:
    """G1(t, τ) = ⟨σ†(t + τ) σ(t)⟩."""
    pulse = tj.Pulse(np.sqrt(np.pi / 2) / WIDTH, center=0.7, width=WIDTH)
    polaron_shift = ALPHA * CUTOFF**3 * np.sqrt(np.pi) / 4
    H = [polaron_shift * EXCITON, ((LOWER + LOWER.T) / 2, pulse)]
    dot = tj.Model(H, [DECAY**0.5 * LOWER], baths=tj.Bath(EXCITON, density, kelvin * KELVIN))
    g1 = tj.multitime(dot, [1, 0], GRID, [STEPS, STEPS], [(LOWER, ONE)], LOWER.T, tol=1e-2)
    return np.asarray(g1.values)


def indistinguishability(g1: np.ndarray) -> float:
    photons = simpson(g1[:, 0].real, x=TIMES)
    return 2 * simpson(simpson(abs(g1) ** 2, x=TIMES), x=TIMES) / photons**2


def after_a_sudden_pulse(kelvin: float) -> float:
    """The closed form, from the cumulant expansion."""
    w = np.linspace(1e-4, 5 * CUTOFF, 4000)
    noise = np.asarray(density(w)) / (np.pi * w**2 * np.tanh(w / (2 * kelvin * KELVIN)))
    dephasing = simpson(noise * (1 - np.cos(np.outer(TIMES, w))), x=w)
    return DECAY * simpson(np.exp(-DECAY * TIMES - 2 * dephasing), x=TIMES)


coherences = [coherence(kelvin) for kelvin in KELVINS]
found = np.array([indistinguishability(g1) for g1 in coherences])
sudden = np.array([after_a_sudden_pulse(kelvin) for kelvin in KELVINS])
for kelvin, value, limit in zip(KELVINS, found, sudden, strict=True):
    print(f"{kelvin} K: indistinguishability {value:.3f}, and {limit:.3f} for a sudden pulse")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for kelvin, g1 in zip(KELVINS, coherences, strict=True):
    left.plot(TIMES, abs(g1[20] / g1[20, 0]), label=f"{kelvin} K")
left.set(xlabel="τ (ps)", ylabel="|G1(5 ps, τ)|, normalised", xlim=(0, 20), ylim=(0.4, 1))
curve = np.linspace(1, 22, 43)
right.plot(curve, [after_a_sudden_pulse(kelvin) for kelvin in curve], label="a sudden pulse")
right.plot(KELVINS, found, "ko", label="a π pulse")
right.set(xlabel="temperature (K)", ylabel="indistinguishability")
left.legend()
right.legend()
figure.savefig("indistinguishability.png", dpi=80)
assert np.allclose(found, sudden, atol=0.03)
