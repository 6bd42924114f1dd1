"""The benchmark problems and their true answers, in NumPy and SciPy alone."""

import numpy as np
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


def paper_operators(coupling: float = 2.0) -> tuple[np.ndarray, ...]:
    """The static Hamiltonian, the term driven by cos 2t, and the jump."""
    static = np.kron(Z, ONE) / 2 + 8 * np.kron(ONE, Z) + coupling * np.kron(X, X)
    return static, coupling * np.kron(Y, Y), np.kron(ONE, np.eye(2, k=1))


def mode_operators() -> tuple[np.ndarray, ...]:
    """The same for `ttmjax.models.qubit_and_mode(40, drive_amplitude=1.5)`, and its start."""
    a = np.diag(np.sqrt(np.arange(1, MODE_LEVELS)), 1)
    static = (
        np.kron(Z / 2, np.eye(MODE_LEVELS)) + np.kron(ONE, 2 * a.T @ a) + 0.4 * np.kron(X, a + a.T)
    )
    start = np.diag(np.eye(2 * MODE_LEVELS)[0])
    return static, 1.5 * np.kron(ONE, a + a.T), np.sqrt(1.5) * np.kron(ONE, a), start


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


def paper_states(steps: int, coupling: float = 2.0, tolerance: float = 1e-13) -> np.ndarray:
    """The paper's model, by reapplying its one-period propagator."""
    static, drive, jump = paper_operators(coupling)
    fixed, driven = liouvillian(static, jump), liouvillian(drive)
    partial = solve_ivp(
        lambda t, y: ((fixed + np.cos(2 * t) * driven) @ y.reshape(16, 16)).ravel(),
        (0, np.pi),
        np.eye(16, dtype=complex).ravel(),
        "DOP853",
        np.linspace(0, np.pi, 6),
        rtol=tolerance,
        atol=tolerance,
    ).y.T.reshape(6, 16, 16)
    vectors = np.empty((steps // 5 + 1, 16), complex)
    vectors[0], period = PAPER_STATE.ravel(), partial[5].copy()
    for previous, following in zip(vectors, vectors[1:], strict=False):
        np.dot(period, previous, out=following)
    readout = reduced(partial[:5].transpose(2, 0, 1).reshape(16, 5, 4, 4)).reshape(16, 20)
    return (vectors @ readout).reshape(-1, 2, 2)[: steps + 1]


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
