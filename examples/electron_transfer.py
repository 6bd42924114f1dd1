"""An electron-transfer rate against the reorganisation energy, and its derivative by temperature.

The exact rate is the slowest decay of the effective generator. The golden rule is of second order
in the tunnelling, and Marcus's formula also takes the solvent as classical. Needs matplotlib.
"""

import warnings

import jax

jax.config.update("jax_enable_x64", True)

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, Float

import ttmjax as tj

GAP, TUNNELLING, CUTOFF, TEMPERATURE, TOL = 2.0, 0.1, 0.5, 1.0, 1e-3
REORGANISATIONS = np.array([0.5, 1.0, 1.5, 2.0, 2.5, 3.0])

x, z, grid = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), tj.Grid(0.1)


def model(reorganisation: float, temperature: float) -> tj.Model:
    solvent = tj.Bath(z / 2, tj.densities.DrudeLorentz(reorganisation, CUTOFF), temperature)
    return tj.Model(GAP / 2 * z + TUNNELLING * x, baths=[solvent])


def forward_rate(found: tj.EffectiveGenerator, temperature: float) -> Float[Array, ""]:
    """The populations relax at the sum of both rates, which detailed balance divides."""
    decays = jnp.sort(-jnp.linalg.eigvals(found.generator).real)
    return decays[1] / (1 + jnp.exp(-GAP / temperature))


def golden_rule(reorganisation: float, temperature: float) -> float:
    """From the line shape of the solvent's Matsubara terms."""
    times = np.linspace(0, 30, 3001)
    rates = np.append(CUTOFF, 2 * np.pi * temperature * np.arange(1, 400))
    first = CUTOFF * (1 / np.tan(CUTOFF / 2 / temperature) - 1j)
    weights = np.append(first, 4 * CUTOFF * temperature * rates[1:] / (rates[1:] ** 2 - CUTOFF**2))
    spans = np.outer(times, rates)
    shape = (np.exp(-spans) + spans - 1) @ (weights / rates**2) + 1j * times
    overlap = np.exp(1j * GAP * times - reorganisation * shape).real
    return 2 * TUNNELLING**2 * (overlap.sum() - overlap[0] / 2) * times[1]


def marcus(reorganisation: float, temperature: float) -> float:
    barrier = (GAP - reorganisation) ** 2 / (4 * reorganisation)
    width = np.sqrt(reorganisation * temperature / np.pi)
    return TUNNELLING**2 / width * np.exp(-barrier / temperature)


# The coherences fade as fast as the solvent moves, but only the slowest decay is wanted here.
warnings.filterwarnings("ignore", "Only some of the slow modes")
# The strongest coupling needs the largest hierarchy, so its plan serves the others.
strongest = tj.effective_generator(model(REORGANISATIONS[-1], TEMPERATURE), grid, tol=TOL)
print(f"At λ = {REORGANISATIONS[-1]}:\n{strongest}\n")


@jax.jit
def exact(reorganisation: float) -> tuple[Array, Array, Array]:
    """The rate, its derivative by temperature, and the error of the states."""

    def rate(temperature: float) -> tuple[Array, Array]:
        warmed = model(reorganisation, temperature)
        found = tj.effective_generator(warmed, grid, plan=strongest.plan)
        return forward_rate(found, temperature), found.error

    return jax.jvp(rate, (TEMPERATURE,), (1.0,), has_aux=True)


rates, slopes, errors = np.array([exact(value) for value in REORGANISATIONS]).T
print("   λ    exact   golden   Marcus  d/dT exact    error")
for value, rate, slope, error in zip(REORGANISATIONS, rates, slopes, errors, strict=True):
    others = f"{golden_rule(value, TEMPERATURE):8.5f} {marcus(value, TEMPERATURE):8.5f}"
    print(f"{value:4} {rate:8.5f} {others} {slope:11.5f} {error:8.1e}")

values = np.linspace(0.4, 3.1, 25)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for label, formula in {"golden rule": golden_rule, "Marcus": marcus}.items():
    colder, warmer = (np.vectorize(formula)(values, TEMPERATURE + h) for h in (-0.01, 0.01))
    left.plot(values, (colder + warmer) / 2, label=label)
    right.plot(values, (warmer - colder) / 0.02)
left.plot(REORGANISATIONS, rates, "ko", label="effective generator")
right.plot(REORGANISATIONS, slopes, "ko")
left.set(xlabel="reorganisation energy", ylabel="forward rate")
right.set(xlabel="reorganisation energy", ylabel="its derivative by temperature")
left.legend()
figure.savefig("electron_transfer.png", dpi=80)
colder, warmer = (
    np.vectorize(golden_rule)(REORGANISATIONS, TEMPERATURE + h) for h in (-0.01, 0.01)
)
assert np.allclose(rates, (colder + warmer) / 2, rtol=0.1)
assert np.allclose(slopes, (warmer - colder) / 0.02, atol=6e-4)
