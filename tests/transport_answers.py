"""Independent answers for transport: closed forms, finite baths, and QuTiP's hierarchy."""

import numpy as np
from scipy import integrate, special

LOWER, PARITY, ONE = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1]), np.eye(2)
UP, DOWN = np.kron(LOWER, ONE), np.kron(PARITY, LOWER)


def anderson(level, repulsion):
    up, down = UP.T @ UP, DOWN.T @ DOWN
    return level * (up + down) + repulsion * up @ down


def fermi(energy, temperature):
    return special.expit(-energy / temperature) if temperature else 1.0 * (energy < 0)


def landauer(h, sites, leads):
    """The heat and particle currents from each lead into orbitals with the Hamiltonian `h`.

    A lead is (strength, width, center, temperature, potential), and couples to one of the `sites`.
    """
    strength, width, center, temperature, potential = np.array(leads, float).T
    owners = np.eye(len(h))[sites]

    def flows(energy):
        shifts = strength * width / 2 / (energy - center + 1j * width)
        green = np.linalg.inv(np.diag(energy - shifts @ owners) - h)
        passed = np.outer(*[-2 * shifts.imag] * 2) * abs(owners @ green @ owners.T) ** 2
        filled = np.array(list(map(fermi, energy - potential, temperature)))
        particles = (passed * (filled[:, None] - filled)).sum(axis=1) / (2 * np.pi)
        return np.array([(energy - potential) * particles, particles])

    ends = (potential - 40 * temperature).min(), (potential + 40 * temperature).max()
    return integrate.quad_vec(flows, *ends, epsabs=1e-13, epsrel=1e-10, points=potential)[0]


def modes_of(rate, low, high, count=300):
    """The energies and couplings of a finite bath with `Γ = 2π Σ g² δ`, by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    energies = low + (high - low) * (1 + nodes) / 2
    return energies, np.sqrt(rate(energies) * weights * (high - low) / (4 * np.pi))


def free_particles(h, start, baths, times):
    """⟨a†_j a_i⟩ of the orbitals, and each bath's heat and particle currents, without interaction.

    A bath is (orbital, energies, couplings, occupations, potential). It holds for both statistics.
    """
    count = len(h)
    whole = np.diag(np.concatenate([np.zeros(count), *(bath[1] for bath in baths)])) + 0j
    whole[:count, :count], places, first = h, [], count
    for orbital, energies, couplings, *_ in baths:
        places.append(own := slice(first, first := first + len(energies)))
        whole[orbital, own] = whole[own, orbital] = couplings
    energies, states = np.linalg.eigh(whole)
    filled = np.concatenate([start, *(bath[3] for bath in baths)])
    initial, found = states.conj().T * filled @ states, []
    for t in times:
        phases = np.exp(-1j * energies * t)
        rows = (states[:count] * phases) @ initial @ (states * phases).conj().T
        lost = [
            -2 * bath[2] * rows[bath[0], own].imag for bath, own in zip(baths, places, strict=True)
        ]
        heat = [flow @ (bath[1] - bath[4]) for flow, bath in zip(lost, baths, strict=True)]
        found.append((rows[:, :count], heat, [flow.sum() for flow in lost]))
    return [np.array(part) for part in zip(*found, strict=True)]


def qutip_leads(H, operators, leads, poles, depth, **options):
    """QuTiP's solver for Lorentzian leads, each with its operator, and its environments."""
    import qutip
    from qutip.solver.heom import HEOMSolver

    baths = [
        (qutip.LorentzianEnvironment(T, mu, *shape).approx_by_pade(poles, tag=k), qutip.Qobj(d))
        for k, (d, (*shape, T, mu)) in enumerate(zip(operators, leads, strict=True))
    ]
    return HEOMSolver(qutip.Qobj(H), baths, depth, **options), baths


def qutip_particles(ados, lead):
    """The particle current from a lead into the system."""
    total = 0
    for label in ados.filter(level=1, tags=[lead]):
        (term,), operator = ados.exps(label), ados.extract(label)
        total += (
            (term.Q * operator).tr() if term.type.name == "+" else -(term.Q.dag() * operator).tr()
        )
    return (1j * total).real
