"""An Anderson impurity's current at 100 biases against QuTiP, and true against reported errors.

Run: python bench/transport.py, or name sections: speed errors
"""

import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from harness import print_header, print_row, rounded

import ttmjax as tj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import transport_answers as answers

jax.config.update("jax_enable_x64", True)

H, SPINS = answers.anderson(1.0, 2.0), [answers.UP, answers.DOWN] * 2
# Every 25th of the 100 biases is timed.
BIASES, SCALE, TOL = np.linspace(0.08, 8, 100)[14::25], 25, 1e-2
GRID, MODELS = tj.Grid(1.0), 20


def numbers(bias: float) -> list[tuple]:
    return [(0.02, 4.0, 0.0, 0.3, mu) for mu in (bias / 2, -bias / 2) for _ in range(2)]


def leads(operators: list[np.ndarray], each: list[tuple]) -> list[tj.Lead]:
    pairs = zip(operators, each, strict=True)
    return [tj.Lead(d, tj.densities.Lorentzian(*shape), T, mu) for d, (*shape, T, mu) in pairs]


def steady(bias: float, **how: object) -> tj.Equilibrium:
    model = tj.Model(H, baths=leads(SPINS, numbers(bias)))
    return tj.equilibrate(model, np.eye(4) / 4, GRID, currents=True, **how)


def speed() -> None:
    """Errors are relative to the largest current, against QuTiP with 6 Padé terms at depth 2."""
    plan, seconds = steady(2.0, tol=TOL).plan, {}
    print(plan, flush=True)
    ours = jax.jit(lambda bias: steady(bias, plan=plan).particle_currents[0, 0])
    ours(BIASES[0]).block_until_ready()

    def qutips(poles: int, depth: int, bias: float) -> float:
        solver = answers.qutip_leads(H, SPINS, numbers(bias), poles, depth)[0]
        return answers.qutip_particles(solver.steady_state()[1], 0)

    solvers = {"ttmjax": ours} | {
        f"QuTiP, {size[0]} Padé terms, depth {size[1]}": lambda bias, size=size: qutips(*size, bias)
        for size in [(4, 1), (3, 2), (4, 2)]
    }
    truth = np.array([qutips(6, 2, bias) for bias in BIASES])
    print_header("solver", "time (s)", "ratio", "error")
    for name, solver in solvers.items():
        began = time.perf_counter()
        found = np.array([float(solver(bias)) for bias in BIASES])
        seconds[name] = SCALE * (time.perf_counter() - began)
        ratio, error = seconds[name] / seconds["ttmjax"], abs(found - truth).max() / truth.max()
        print_row(name, rounded(seconds[name]), rounded(ratio), f"{error:.0e}")


def lead_error(rng: np.random.Generator) -> tuple[float, float]:
    """A level between two Lorentzian leads, against Landauer's formula."""
    level, low, high = rng.normal(), (-1.5, 0, -1, -1, -2), (0, 0.7, 1, 0, 2)
    each = [(10**a, 10**b, c, 10**d, e) for a, b, c, d, e in rng.uniform(low, high, (2, 5))]
    model = tj.Model(np.diag([0, level]), baths=leads([answers.LOWER] * 2, each))
    state = tj.equilibrate(model, np.eye(2) / 2, GRID, currents=True, tol=1e-3)
    heat, particles = answers.landauer(np.array([[level]]), [0, 0], each)
    errors = abs(state.heat_currents[0] - heat), abs(state.particle_currents[0] - particles)
    return errors[0].max() / state.heat_error, errors[1].max() / state.particle_error


def rotating_error(rng: np.random.Generator) -> tuple[float, float]:
    """One excitation in a cold rotating-wave bath, against 500 of its modes."""
    strength, cutoff, power = 10 ** rng.uniform(-2, -0.7), rng.uniform(0.5, 2), rng.uniform(1, 3)
    density = tj.densities.Ohmic(strength, cutoff, power)
    model = tj.Model(np.diag([0, 1.0]), baths=tj.Bath(answers.LOWER, density, 0, rotating=True))
    result = tj.solve(model, np.diag([0, 1.0]), GRID, 12, currents=True, tol=1e-2)
    rate = lambda w: 2 * strength * cutoff * (w / cutoff) ** power * np.exp(-w / cutoff)
    energies, couplings = answers.modes_of(rate, 0, 25 * cutoff, 500)
    bath = 0, energies, couplings, 0 * energies, 0
    filled, heat, _ = answers.free_particles(np.eye(1), [1], [bath], np.asarray(result.times))
    distance = 2 * abs(result.states[:, 1, 1] - filled[:, 0, 0]).max()
    return abs(result.heat_currents - heat).max() / result.heat_error, distance / result.error


def dephasing_error(rng: np.random.Generator) -> tuple[float]:
    """The heat of an Ohmic bath that only dephases, against its closed form."""
    strength, cutoff, temperature = 10 ** rng.uniform((-2, -0.3, -1), (-1, 0.5, 0))
    bath = tj.Bath(answers.PARITY, tj.densities.Ohmic(strength, cutoff), temperature)
    model = tj.Model(answers.PARITY / 2, baths=bath)
    result = tj.solve(model, np.ones((2, 2)) / 2, tj.Grid(0.25), 12, currents=True, tol=1e-2)
    t = np.asarray(result.times)
    heat = -4 / np.pi * strength / cutoff * t / (cutoff**-2 + t**2) ** 2
    return (abs(result.heat_currents[:, 0] - heat).max() / result.heat_error,)


def errors() -> None:
    print_header("models", "refused", "true over reported error: median", "largest")
    for judge in (lead_error, rotating_error, dephasing_error):
        ratios = []
        for seed in range(MODELS):
            try:
                ratios.append(np.max(judge(np.random.default_rng(seed))))
            except tj.TTMError as error:
                print(f"Seed {seed}: {error}", file=sys.stderr)
        figures = (f"{pick(ratios):.2f}" for pick in (np.median, np.max))
        print_row(judge.__name__.removesuffix("_error"), MODELS - len(ratios), *figures)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in sys.argv[1:] or ["speed", "errors"]:
        {"speed": speed, "errors": errors}[section]()
