"""The benchmark problems and their true answers, in NumPy and SciPy alone."""

import functools
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

X = np.array([[0, 1], [1, 0]], complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0 + 0j, -1.0])
ONE = np.eye(2)
PAPER_DT, MODE_DT = np.pi / 5, np.pi / 4
MODE_LEVELS, MODE_PERIOD, MODE_PERIODS = 40, 4, 100_000
PAPER_STATE = np.kron(np.diag([3, 0]), ONE + X) / 8 + np.kron(np.diag([0, 1]), ONE - X) / 8
COUPLINGS = np.linspace(1.5, 2.5, 1024)
FLUCTUATOR_STEPS, FLUCTUATOR_EVERY = 10**6, 100


def shared(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """Keep a costly answer for the other jobs of this run, in the folder that the harness names."""

    @functools.wraps(function)
    def cached(*arguments: float) -> np.ndarray:
        path = Path(os.environ["TTMJAX_BENCH_FOLDER"]) / f"{function.__name__}{arguments}.npy"
        if not path.exists():
            np.save(path, function(*arguments))
        return np.load(path)

    return cached


def paper_operators(coupling: float = 2.0) -> tuple[np.ndarray, ...]:
    """The static Hamiltonian, the term driven by cos 2t, and the jump."""
    static = np.kron(Z, ONE) / 2 + 8 * np.kron(ONE, Z) + coupling * np.kron(X, X)
    return static, coupling * np.kron(Y, Y), np.kron(ONE, np.eye(2, k=1))


def lowering(levels: int) -> np.ndarray:
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def mode_operators(coupling: float, levels: int = MODE_LEVELS) -> tuple[np.ndarray, ...]:
    """The same for `ttmjax.models.qubit_and_mode(drive_amplitude=1.5)`, and its start."""
    a = lowering(levels)
    static = np.kron(Z / 2, np.eye(levels)) + np.kron(ONE, 2 * a.T @ a)
    static = static + coupling * np.kron(X, a + a.T)
    start = np.diag(np.eye(2 * levels)[0])
    return static, 1.5 * np.kron(ONE, a + a.T), np.sqrt(1.5) * np.kron(ONE, a), start


def fluctuator_operators() -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """H, the jumps and the start of a qubit on a lossy cavity, shifted by a very slow switch."""
    s, f = np.kron(lowering(2), np.eye(16)), np.kron(np.eye(16), lowering(2))
    a = np.kron(np.kron(ONE, lowering(8)), ONE)
    H = 0.3 * (s.T @ a + s @ a.T + s + s.T) + (2 * s.T @ s - np.eye(32)) @ f.T @ f
    return H, [a, 1e-3 * f, 1e-3 * f.T], np.diag(np.eye(32)[0])


def liouvillian(hamiltonian: np.ndarray, *jumps: np.ndarray) -> np.ndarray:
    """Row-stacked."""
    one = np.eye(len(hamiltonian))
    drift = -1j * hamiltonian - sum(jump.conj().T @ jump for jump in jumps) / 2
    return (
        np.kron(drift, one) + np.kron(one, drift.conj()) + sum(np.kron(j, j.conj()) for j in jumps)
    )


def reduced(states: np.ndarray, d: int = 2) -> np.ndarray:
    e = states.shape[-1] // d
    return np.einsum("...iaja->...ij", states.reshape(*states.shape[:-2], d, e, d, e))


def from_paulis(expect: np.ndarray) -> np.ndarray:
    """Qubit states from ⟨X⟩, ⟨Y⟩ and ⟨Z⟩, given as `(..., 3, times)`."""
    return (ONE + np.einsum("...at,aij->...tij", np.real(expect), np.array([X, Y, Z]))) / 2


def distance(states: np.ndarray, truth: np.ndarray) -> float:
    """The largest trace-norm error over the steps that both have."""
    count = min(len(states), len(truth))
    return np.linalg.svd(np.asarray(states[:count]) - truth[:count], compute_uv=False).sum(-1).max()


def settled(states: np.ndarray, period: int, tolerance: float) -> int:
    """The step, at the end of a period, from which a run stays this close to its last period."""
    cycles = states[: len(states) // period * period].reshape(-1, period, *states.shape[1:])
    distances = np.linalg.svd(cycles - cycles[-1], compute_uv=False).sum(-1).max(-1)
    return period * (2 + int(np.flatnonzero(distances > tolerance).max(initial=0)))


def partial_propagators(
    operators: tuple[np.ndarray, ...], period: int, tolerance: float
) -> np.ndarray:
    """From time 0 to each step of one period of the drive cos 2t."""
    static, drive, jump = operators[:3]
    size = len(static) ** 2
    layout = np.asarray if size <= 64 else sparse.csr_array
    fixed, driven = layout(liouvillian(static, jump)), layout(liouvillian(drive))
    start = np.eye(size, dtype=complex)
    return solve_ivp(
        lambda t, y: ((fixed + np.cos(2 * t) * driven) @ y.reshape(start.shape)).ravel(),
        (0, np.pi),
        start.ravel(),
        "DOP853",
        np.linspace(0, np.pi, period + 1),
        rtol=tolerance,
        atol=tolerance,
    ).y.T.reshape(period + 1, *start.shape)


def reapplied(partial: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
    """A qubit's states, from the propagators of one period."""
    period, size = len(partial) - 1, len(start)
    vectors = np.empty((steps // period + 1, size**2), complex)
    vectors[0], whole = start.ravel(), partial[-1].copy()
    for previous, following in zip(vectors, vectors[1:], strict=False):
        np.dot(whole, previous, out=following)
    readout = reduced(partial[:-1].transpose(2, 0, 1).reshape(-1, period, size, size))
    return (vectors @ readout.reshape(size**2, -1)).reshape(-1, 2, 2)[: steps + 1]


def paper_states(steps: int, coupling: float = 2.0, tolerance: float = 1e-13) -> np.ndarray:
    partial = partial_propagators(paper_operators(coupling), 5, tolerance)
    return reapplied(partial, PAPER_STATE, steps)


@shared
def mode_states(coupling: float) -> np.ndarray:
    """The mode's first 10,000 periods. It holds about one photon, so 13 levels give 1e-7."""
    operators = mode_operators(coupling, 13)
    partial = partial_propagators(operators, MODE_PERIOD, 1e-10)
    return reapplied(partial, operators[3], 10_000 * MODE_PERIOD - 1)


def fluctuator_states() -> np.ndarray:
    """Every saved state, by SciPy's exponential over the time between two saves."""
    H, jumps, start = fluctuator_operators()
    leap = expm(FLUCTUATOR_EVERY * liouvillian(H, *jumps))
    # Rows of the readout are moved, 100 saves at a time, in place of the far larger state.
    readouts = [reduced(np.eye(32**2).reshape(-1, 32, 32)).reshape(-1, 4).T]
    for _ in range(99):
        readouts.append(readouts[-1] @ leap)
    vectors, giant = [start.ravel()], np.linalg.matrix_power(leap, 100)
    for _ in range(FLUCTUATOR_STEPS // FLUCTUATOR_EVERY // 100):
        vectors.append(giant @ vectors[-1])
    states = (np.array(vectors) @ np.concatenate(readouts).T).reshape(-1, 2, 2)
    return states[: FLUCTUATOR_STEPS // FLUCTUATOR_EVERY + 1]


@shared
def fluctuator_truth() -> np.ndarray:
    return fluctuator_states()


@shared
def fluctuator_limit() -> np.ndarray:
    H, jumps, _ = fluctuator_operators()
    system = liouvillian(H, *jumps)
    system[0] = np.eye(32).ravel()
    return reduced(np.linalg.solve(system, np.eye(32**2)[0]).reshape(1, 32, 32))


def stationary_maps(d: int, length: int = 100) -> np.ndarray:
    """Row-stacked maps of a random system on a weakly damped qubit."""
    rng = np.random.default_rng(d)
    matrix = (rng.normal(size=(2 * d, 2 * d)) + 1j * rng.normal(size=(2 * d, 2 * d))) / np.sqrt(
        32 * d
    )
    step = expm(
        0.5 * liouvillian(matrix + matrix.conj().T, 0.9 * np.kron(np.eye(d), np.eye(2, k=1)))
    )
    states = np.kron(np.eye(d * d).reshape(-1, d, d), np.diag([1.0, 0])).reshape(d * d, -1)
    maps = []
    for _ in range(length):
        states = states @ step.T
        maps.append(reduced(states.reshape(-1, 2 * d, 2 * d), d).reshape(d * d, -1).T)
    return np.array(maps)


def numpy_loop(maps: np.ndarray, steps: int) -> tuple:
    """The tightest plain loop: real arithmetic and one `dot` a step. Also its output's decoder."""
    memory, n, _ = maps.shape
    d = round(n**0.5)
    swap = np.arange(n).reshape(d, d).T.ravel()
    tensors = maps.real + maps.imag[..., swap]  # acting on Re ρ + Im ρ
    real_maps = tensors.copy()
    for lag in range(1, memory):
        tensors[lag] -= np.einsum(
            "lij,ljk->ik", tensors[:lag], real_maps[lag - 1 :: -1], optimize=True
        )
    weights = np.concatenate(tensors[::-1], axis=1)

    def run() -> np.ndarray:
        flat, dot, size = np.zeros((memory + steps) * n), weights.dot, memory * n
        flat[size - n] = 1
        for at in range(0, steps * n, n):
            dot(flat[at : at + size], flat[at + size : at + size + n])
        return flat[size - n :].reshape(-1, d, d)

    return run, lambda real: ((1 + 1j) * real + (1 - 1j) * real.swapaxes(1, 2)) / 2


def stationary_error(maps: np.ndarray, states: np.ndarray) -> float:
    run, decode = numpy_loop(maps, len(states) - 1)
    return distance(states, decode(run()))
