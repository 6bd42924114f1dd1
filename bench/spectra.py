"""True against reported errors of equilibria and spectra, on seeded models of a qubit and a mode.

The truth comes from the eigenvectors of QuTiP's Liouvillian. Run: python bench/spectra.py
"""

import warnings

import jax
import numpy as np
import qutip as qt

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

MODELS, LEVELS = 40, 4
LOWER = np.array([[0, 1.0], [0, 0]])
S, A = np.kron(LOWER, np.eye(LEVELS)), np.kron(np.eye(2), qt.destroy(LEVELS).full())


def equation(rng: np.random.Generator) -> tuple[np.ndarray, list[np.ndarray]]:
    """Couplings and drives span three decades, so some modes are slow and some signals faint."""
    detunings, (g, drive) = rng.normal(size=2), 10 ** rng.uniform(-2.5, 0.3, 2)
    H = (
        detunings[0] * S.T @ S
        + detunings[1] * A.T @ A
        + g * (S.T @ A + A.T @ S)
        + drive * (S + S.T)
    )
    loss, heat = 10 ** rng.uniform(-1, 0.5), 10 ** rng.uniform(-4, -1)
    return H, [loss**0.5 * A, (loss * heat) ** 0.5 * A.T]


def truth(H: np.ndarray, jumps: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steady state, frequencies that include the strongest lines, and the emission there."""
    operators = qt.Qobj(H), [qt.Qobj(jump) for jump in jumps]
    steady = qt.steadystate(*operators).full()
    rates, modes = np.linalg.eig(qt.liouvillian(*operators).full())
    weights = (S.T.ravel() @ modes) * np.linalg.solve(modes, (S @ steady).ravel("F"))
    moving = np.argsort(np.abs(rates))[1:]
    rates, weights = rates[moving], weights[moving]
    omega = np.append(
        np.linspace(-5, 5, 24), rates.imag[np.argsort(np.abs(weights / rates.real))[-8:]]
    )
    return steady, omega, 2 * (weights / (1j * omega[:, None] - rates)).sum(axis=1).real


def main() -> None:
    warnings.simplefilter("ignore")
    rng, grid, ratios, relative, refused = np.random.default_rng(0), tj.Grid(1.0), [], [], 0
    for index in range(MODELS):
        H, jumps = equation(rng)
        (steady, omega, expected), model = truth(H, jumps), tj.Model(H, jumps, dims=(2, LEVELS))
        options = dict(method=("auto", "matrix_free")[index % 2], tol=10.0 ** -rng.integers(3, 7))
        try:
            state = tj.equilibrate(model, np.eye(2 * LEVELS)[0], grid, **options)
            found = tj.spectrum(
                model, state, omega, LOWER.T, LOWER, grid=grid, full_output=True, **options
            )
        except tj.TTMError as error:
            refused += 1
            print(index, options, error)
            continue
        errors = np.linalg.norm(state.matrix - steady, "nuc"), np.abs(found.values - expected)
        ratios.append([errors[0] / state.error, (errors[1] / found.error).max()])
        relative.append(errors[1].max() / expected.max())
    worst = np.max(ratios, axis=0)
    print(f"{len(ratios)} answers and {refused} refusals. The largest true over reported error:")
    print(f"{worst[0]:.2g} for equilibria, and {worst[1]:.2g} for spectra.")
    print(f"The largest error of a spectrum is {max(relative):.1e} of its peak.")


if __name__ == "__main__":
    main()
