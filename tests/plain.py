"""Independent NumPy and SciPy computations that supply the tests' expected values."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

X = np.array([[0, 1], [1, 0]], complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.array([[1, 0], [0, -1]], complex)


def vec(matrix):
    return np.asarray(matrix).reshape(-1, order="F")


def unvec(vector):
    size = round(len(vector) ** 0.5)
    return np.asarray(vector).reshape(size, size, order="F")


def random_matrix(rng, size):
    return (rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))) / np.sqrt(2 * size)


def random_hermitian(rng, size):
    matrix = random_matrix(rng, size)
    return (matrix + matrix.conj().T) / 2


def random_state(rng, size):
    matrix = random_matrix(rng, size)
    return matrix @ matrix.conj().T / np.sum(abs(matrix) ** 2)


def trace_distance(a, b):
    """The largest trace norm of a difference of matrices."""
    return np.linalg.svd(np.asarray(a) - np.asarray(b), compute_uv=False).sum(-1).max()


def reduce(joint, d):
    e = joint.shape[-1] // d
    return np.einsum("...iaja->...ij", joint.reshape(*joint.shape[:-2], d, e, d, e))


def liouvillian(hamiltonian, jumps=()):
    one = np.eye(len(hamiltonian))
    total = -1j * (np.kron(one, hamiltonian) - np.kron(hamiltonian.T, one))
    for jump in jumps:
        loss = jump.conj().T @ jump
        total = total + np.kron(jump.conj(), jump) - (np.kron(one, loss) + np.kron(loss.T, one)) / 2
    return total


def propagator(generator, start, end):
    """The time-ordered exponential of a matrix, or of a function of time that gives one."""
    if not callable(generator):
        return expm(generator * (end - start))
    size = len(generator(start))
    result = solve_ivp(
        lambda t, y: (generator(t) @ y.reshape(size, size)).ravel(),
        (start, end),
        np.eye(size, dtype=complex).ravel(),
        method="DOP853",
        rtol=1e-12,
        atol=1e-13,
    )
    return result.y[:, -1].reshape(size, size)


def fold(step, starts, transient=0):
    return step if step < transient else transient + (step - transient) % (starts - transient)


def evolve(propagators, rho0, d, steps, transient=0, first=0):
    """Reduced states under joint step propagators that repeat after the transient."""
    vectors = [vec(rho0)]
    for step in range(first, first + steps):
        vectors.append(propagators[fold(step, len(propagators), transient)] @ vectors[-1])
    return reduce(np.array([unvec(vector) for vector in vectors]), d)


def maps(propagators, references, d, length, transient=0):
    """Column-stacked maps `(starts, length, d², d²)`, for one reference or one for each start."""
    starts = len(propagators)
    references = np.broadcast_to(references, (starts, *np.shape(references)[-2:]))
    result = np.zeros((starts, length, d * d, d * d), complex)
    for start in range(starts):
        for column, unit in enumerate(np.eye(d * d)):
            joint = np.kron(unvec(unit), references[start])
            states = evolve(propagators, joint, d, length, transient, start)[1:]
            result[start, :, :, column] = [vec(state) for state in states]
    return result


def tensors(maps, transient=0):
    """The paper's recursion, term by term."""
    result = np.array(maps)
    starts, length = result.shape[:2]
    for lag in range(2, length + 1):
        for start in range(starts):
            for k in range(1, lag):
                later = result[fold(start + k, starts, transient), lag - k - 1]
                result[start, lag - 1] -= later @ maps[start, k - 1]
    return result


def recur(tensors, history, steps, transient=0):
    """Continue a list of states with the tensors, term by term."""
    starts, memory = tensors.shape[:2]
    vectors = [vec(state) for state in history]
    for k in range(len(vectors), steps + 1):
        lags = range(1, min(k, memory) + 1)
        terms = (tensors[fold(k - g, starts, transient), g - 1] @ vectors[k - g] for g in lags)
        vectors.append(sum(terms))
    return np.array([unvec(vector) for vector in vectors[: steps + 1]])


def random_propagators(rng, d, e, starts=1, dt=0.5, damping=1.5):
    """Step propagators of a system on a damped environment, with a new Hamiltonian each step."""
    jumps = [np.sqrt(damping) * np.kron(np.eye(d), random_matrix(rng, e)) for _ in range(3)]
    common = random_hermitian(rng, d * e)
    hamiltonians = [common + 0.3 * random_hermitian(rng, d * e) for _ in range(starts)]
    return [expm(dt * liouvillian(hamiltonian, jumps)) for hamiltonian in hamiltonians]


def paper_generator(coupling=2.0, damping=1.0):
    """The Liouvillian of the paper's two qubits, as a function of time."""
    one = np.eye(2)
    static = np.kron(Z, one) / 2 + 8 * np.kron(one, Z) + coupling * np.kron(X, X)
    fixed = liouvillian(static, [np.sqrt(damping) * np.kron(one, [[0, 1], [0, 0]])])
    driven = liouvillian(coupling * np.kron(Y, Y))
    return lambda t: fixed + np.cos(2 * t) * driven


def paper_propagators(period=5, **parameters):
    generator, dt = paper_generator(**parameters), np.pi / period
    return [propagator(generator, k * dt, (k + 1) * dt) for k in range(period)]


PAPER_STATE = 0.75 * np.kron(np.diag([1, 0]), (np.eye(2) + X) / 2) + 0.25 * np.kron(
    np.diag([0, 1]), (np.eye(2) - X) / 2
)
PAPER_REFERENCE = (np.eye(2) + X / 2) / 2
