"""The current through an Anderson impurity, and its differential conductance, against the bias.

The current steps up where the bias first lets one electron through, and again where it pays for the
repulsion of a second. One plan serves every bias, and the conductance is its derivative.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array

jax.config.update("jax_enable_x64", True)

import ttmjax as tj

LOWER = np.array([[0, 1], [0, 0]])
UP, DOWN = np.kron(LOWER, np.eye(2)), np.kron(np.diag([1, -1]), LOWER)
H = UP.T @ UP + DOWN.T @ DOWN + 2 * UP.T @ UP @ DOWN.T @ DOWN
BAND = tj.densities.Lorentzian(strength=0.02, width=4.0, center=0.0)


def steady(bias: float | Array, **how: object) -> tj.Equilibrium:
    leads = [tj.Lead(d, BAND, 0.3, mu) for mu in (bias / 2, -bias / 2) for d in (UP, DOWN)]
    model = tj.Model(H, baths=leads)
    return tj.equilibrate(model, np.eye(4) / 4, tj.Grid(1.0), currents=True, **how)


plan = steady(2.0, tol=1e-2).plan


@jax.jit
def with_conductance(bias: float) -> tuple[Array, Array, Array]:
    """Both spins of the left lead. One parameter is cheapest in forward mode."""

    def current(bias: Array) -> tuple[Array, Array]:
        state = steady(bias, plan=plan)
        return state.particle_currents[0, :2].sum(), 2 * state.particle_error

    return jax.jvp(current, (bias,), (1.0,), has_aux=True)


biases = np.linspace(0.5, 8.0, 16)
currents, conductances, errors = np.transpose([with_conductance(bias) for bias in biases])
print(f"The current reaches {currents[-1]:.5f}, and no error is above {errors.max():.0e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.errorbar(biases, currents, errors, marker="o")
left.set(xlabel="bias", ylabel="particle current")
right.plot(biases, conductances, marker="o")
right.set(xlabel="bias", ylabel="differential conductance")
figure.savefig("anderson_current.png", dpi=150)
print("Wrote anderson_current.png")
