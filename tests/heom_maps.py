"""Maps of systems in thermal baths from QuTiP's hierarchy, with their true long-time runs."""

import math
from typing import NamedTuple

import numpy as np
import qutip
import scipy.linalg
from qutip.solver.heom import DrudeLorentzPadeBath, HEOMSolver, UnderDampedBath


def hierarchy_maps(hamiltonian, baths, depth, dt, steps):
    """Column-stacked maps over 1 to `steps` steps, by the hierarchy's own propagator."""
    n = hamiltonian.shape[0] ** 2
    step = scipy.linalg.expm(dt * HEOMSolver(hamiltonian, baths, depth).rhs(0).full())
    doublings = steps.bit_length() // 2
    readouts = step[:n]
    for _ in range(doublings):
        readouts = np.concatenate([readouts, readouts @ step])
        step = step @ step
    starts = [np.eye(len(step), n)]
    for _ in range(steps >> doublings):
        starts.append(step @ starts[-1])
    return np.concatenate([(readouts @ start).reshape(-1, n, n) for start in starts])[:steps]


def spin_boson(hamiltonian, coupling, cutoff, temperature, pade, depth, dt, steps):
    """A qubit whose σz couples to a Drude-Lorentz bath."""
    bath = DrudeLorentzPadeBath(qutip.sigmaz(), coupling, cutoff, temperature, pade)
    return hierarchy_maps(qutip.Qobj(hamiltonian), bath, depth, dt, steps)


def fmo(sites, depth, steps, dt=0.01):
    """The first sites of the Fenna-Matthews-Olson complex at 300 K, in picoseconds.

    The energies are those of Adolphs and Renger, in inverse centimetres.
    """
    energies = np.diag([200.0, 320, 0, 110, 270, 420, 230])
    energies[np.triu_indices(7, 1)] = [
        *(-87.7, 5.5, -5.9, 6.7, -13.7, -9.9),
        *(30.8, 8.2, 0.7, 11.8, 4.3),
        *(-53.5, -2.2, -9.6, 6.0),
        *(-70.7, -17.0, -63.3),
        *(81.1, -1.3),
        39.7,
    ]
    unit = 2 * math.pi * 0.0299792458
    hamiltonian = unit * (energies + np.triu(energies, 1).T)[:sites, :sites]
    baths = [
        DrudeLorentzPadeBath(qutip.fock_dm(sites, k), 35 * unit, 1 / 0.166, 208.5 * unit, 0)
        for k in range(sites)
    ]
    return hierarchy_maps(qutip.Qobj(hamiltonian), baths, depth, dt, steps)


class Sample(NamedTuple):
    """The true maps of a long run, and a measured copy of the first ones."""

    label: str
    dt: float
    noise: float
    true: np.ndarray
    known: np.ndarray


def _drawn_model(rng):
    """Two or three levels with frequencies near 1, in baths from cold to warm and slow to fast."""
    spread = lambda low, high: math.exp(rng.uniform(math.log(low), math.log(high)))
    kind = rng.choice(["drude", "mode", "ladder", "sites"], p=[0.45, 0.15, 0.2, 0.2])
    coupling, cutoff, temperature = spread(0.02, 0.4), spread(0.2, 4), spread(0.1, 3)
    if kind in ("drude", "mode"):
        operator = qutip.sigmaz()
        hamiltonian = rng.uniform(0, 1) * operator + rng.uniform(0.25, 1) * qutip.sigmax()
    else:
        operator = qutip.Qobj(np.diag([1, rng.uniform(-0.5, 0.5), -1]))
        hopping = np.diag(rng.uniform(0.2, 0.8, 2), 1) + np.diag(rng.uniform(0, 0.2, 1), 2)
        hamiltonian = qutip.Qobj(np.diag(rng.uniform(-1, 1, 3)) + hopping + hopping.T)
    if kind == "sites":
        temperature = max(temperature, cutoff)  # no Padé terms
        places = [qutip.fock_dm(3, k) for k in range(3)]
        baths = [DrudeLorentzPadeBath(q, coupling, cutoff, temperature, 0) for q in places]
    elif kind == "mode":
        frequency = rng.uniform(0.8, 2.5)
        cutoff = min(cutoff, frequency)
        baths = UnderDampedBath(operator, coupling**0.5, cutoff, frequency, temperature, 1)
    else:
        pade = 1 if temperature > cutoff else 3 if kind == "drude" else 2
        baths = DrudeLorentzPadeBath(operator, coupling, cutoff, temperature, pade)
    label = f"{kind:6} λ={coupling:.2f} γ={cutoff:.2f} T={temperature:.2f}"
    return label, hamiltonian, baths, 4 if kind != "drude" or pade > 1 else 7


def drawn_run(seed, steps):
    """A label, the time step and the true maps of a model whose hierarchy is sound."""
    rng = np.random.default_rng([seed, 0])
    while True:
        label, hamiltonian, baths, depth = _drawn_model(rng)
        dt = float(rng.choice([0.1, 0.15, 0.25, 0.4]))
        with np.errstate(all="ignore"):
            true = hierarchy_maps(hamiltonian, baths, depth, dt, steps)
        if np.abs(true).max() < 1.02:
            return label, dt, true


def measured(seed, label, dt, true):
    """From 12 to 80 of the maps; for every other pair of seeds, with noise on each element."""
    rng = np.random.default_rng([seed, 1])
    length = int(rng.choice([12, 16, 20, 30, 40, 60, 80]))
    noise = float(rng.choice([1e-8, 1e-6, 1e-5, 1e-4])) if seed % 4 > 1 else 0.0
    real, imag = rng.normal(scale=noise, size=(2, *true[:length].shape))
    label = f"{label} dt={dt:<4} maps={length} noise={noise:<5g}"
    return Sample(label, dt, noise, true, true[:length] + real + 1j * imag)


def plain_tensors(maps):
    tensors = np.array(maps)
    for lag in range(1, len(maps)):
        tensors[lag] -= (tensors[:lag][::-1] @ maps[:lag]).sum(axis=0)
    return tensors


def true_errors(tensors, opening, true):
    """The largest trace-norm error at each step, over pure starts, of a plain loop."""
    (memory, n, _), steps = tensors.shape, len(true)
    d = math.isqrt(n)
    real, imag = np.random.default_rng(0).normal(size=(2, 6, d))
    kets = np.concatenate([np.eye(d), real + 1j * imag])
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    starts = (kets.conj()[:, :, None] * kets[:, None]).reshape(-1, n).T
    known = [starts] if opening is None else [starts, *(opening @ starts)]
    states = np.zeros((memory + steps + 1, *starts.shape), complex)
    states[memory : memory + len(known)] = known
    weights, stacked = np.hstack(tensors[::-1]), states.reshape(-1, len(kets))
    with np.errstate(all="ignore"):
        for step in range(len(known), steps + 1):
            states[memory + step] = weights @ stacked[step * n : (step + memory) * n]
        misses = (states[memory + 1 :] - true @ starts).swapaxes(1, 2).reshape(steps, -1, d, d)
    misses = np.where(abs(misses) < 1e3, misses, 1e3)
    return abs(np.linalg.eigvalsh(misses)).sum(axis=-1).max(axis=-1)
