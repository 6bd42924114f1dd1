"""Seeded models for the compressed influence functional, with answers that do not use it."""

from typing import NamedTuple

import numpy as np
import qutip
from bath_answers import UP, X, Z, decoherence, drude, ohmic, trace_distance
from qutip.solver.heom import HEOMSolver
from scipy.integrate import quad

import ttmjax as tj


class Problem(NamedTuple):
    """`truth(allowed)` gives the states at the `compared` steps, and their own error."""

    name: str
    model: tj.Model
    rho0: np.ndarray
    grid: tj.Grid
    steps: int
    compared: np.ndarray
    truth: object


def _between(generator, low, high):
    return float(np.exp(generator.uniform(np.log(low), np.log(high))))


def _hermitian(generator, d):
    matrix = generator.normal(size=(d, d)) + 1j * generator.normal(size=(d, d))
    matrix += matrix.conj().T
    matrix -= np.trace(matrix) / d * np.eye(d)
    return matrix / np.ptp(np.linalg.eigvalsh(matrix))


def _state(generator, d):
    ket = generator.normal(size=d) + 1j * generator.normal(size=d)
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket).real


def shift(density, t):
    """`(1/π) ∫ J (sin ωt - ωt) / ω² dω`, which is Im C integrated twice."""
    edge, options = 6 / t, dict(epsabs=1e-11, limit=400)
    near = quad(lambda w: density(w) * (np.sin(w * t) - w * t) / w**2, 0, edge, **options)[0]
    waves = quad(lambda w: density(w) / w**2, edge, np.inf, weight="sin", wvar=t, **options)[0]
    return (near + waves - t * quad(lambda w: density(w) / w, edge, np.inf, **options)[0]) / np.pi


def dephasing(seed):
    """Strong pure dephasing of two to four levels, by a closed form, for up to 400 time units."""
    generator = np.random.default_rng([0, seed])
    d, power = 2 + seed % 3, (1, 0.5, 3, None)[seed % 4]
    strength, cutoff = _between(generator, 0.3, 6), generator.uniform(2, 8)
    temperature = 0.0 if seed % 5 < 2 else _between(generator, 0.02, 1)
    if power is None:
        density, formula = tj.densities.DrudeLorentz(strength, 1.0), drude(strength, 1.0)
    else:
        density, formula = (
            tj.densities.Ohmic(strength, cutoff, power),
            ohmic(strength, cutoff, power),
        )
    values, energies = np.linalg.eigvalsh(_hermitian(generator, d)), generator.normal(size=d)
    rho0, dt, compared = _state(generator, d), (0.05, 2.0)[seed // 4 % 2], 2 ** np.arange(8)
    compared = np.append(compared, [12, 24, 200])

    def truth(allowed):
        gaps, squares, phases = (x[:, None] - x for x in (values, values**2, energies))
        exponents = [
            gaps**2 * decoherence(formula, temperature, t) / 4
            + 1j * (squares * shift(formula, t) + phases * t)
            for t in dt * compared
        ]
        return rho0 * np.exp(-np.array(exponents)), 1e-9

    bath = tj.Bath(np.diag(values), density, temperature)
    model = tj.Model(np.diag(energies), baths=bath, bath_method="compressed")
    return Problem("dephasing", model, rho0, tj.Grid(dt), 200, compared, truth)


def relaxation(seed):
    """A qubit so weakly coupled that it decays by the golden rule, to the Gibbs state."""
    generator = np.random.default_rng([1, seed])
    strength, cutoff, gap = 1e-6, generator.uniform(2, 8), generator.uniform(0.5, 2)
    temperature, power = _between(generator, 0.2, 3), (1, 3)[seed % 2]
    density, occupation = ohmic(strength, cutoff, power)(gap), 1 / np.expm1(gap / temperature)
    rate, gibbs = 2 * density * (2 * occupation + 1), occupation / (2 * occupation + 1)
    dt, compared = 0.05 / rate, np.arange(201)

    def truth(allowed):
        upper = gibbs + (1 - gibbs) * np.exp(-rate * dt * compared)
        return np.array([np.diag([p, 1 - p]) for p in upper]), 4 * strength

    bath = tj.Bath(X, tj.densities.Ohmic(strength, cutoff, power), temperature)
    model = tj.Model(gap * Z / 2, baths=bath, bath_method="compressed")
    return Problem("golden rule", model, UP, tj.Grid(dt), 200, compared, truth)


def _exponents(generator, strength, line):
    """The two terms of a damped mode, or a Drude bath's pole and one for its Matsubara terms."""
    if line:
        width, frequency = line * generator.uniform(0.5, 1), generator.uniform(0.7, 2.5)
        occupation = generator.uniform(0, 0.5)
        rates = np.array([width + 1j * frequency, width - 1j * frequency])
        return strength * frequency * np.array([1 + occupation, occupation]), rates
    cutoff, temperature = generator.uniform(0.4, 1), generator.uniform(0.4, 0.8)
    rate = 2 * np.pi * temperature
    pole, rest = (
        1 / np.tan(cutoff / (2 * temperature)) - 1j,
        4 * temperature * rate / (rate**2 - cutoff**2),
    )
    return strength * cutoff * np.array([pole, rest]), np.array([cutoff, rate], complex)


def _qutip_bath(amplitudes, rates, coupling):
    partners = [np.abs(rates - rate.conjugate()).argmin() for rate in rates]
    mirrored = amplitudes[partners].conj()
    real, imaginary = (amplitudes + mirrored) / 2, (amplitudes - mirrored) / 2j
    return qutip.ExponentialBosonicEnvironment(real, rates, imaginary, rates), qutip.Qobj(coupling)


def hierarchy(seed):
    """Strong baths of a few exponents, on two to five levels, by QuTiP's HEOM solver.

    The seed runs through a drive or none, and a Drude bath, a broad mode with a jump, a narrow mode
    beside a Drude bath, and two Drude baths whose couplings do not commute.
    """
    generator = np.random.default_rng([2, seed])
    kind, driven = seed % 4, seed // 4 % 2
    d = (2, 3, 5, 2, 4)[seed // 8 % 5] if kind == 0 else 2 + seed // 8 % 2
    static, drive = 2 * _hermitian(generator, d), driven * _hermitian(generator, d)
    couplings = [_hermitian(generator, d) for _ in range(1 + (kind == 3))]
    strength = _between(generator, 0.5, 3) / (1, 1, 4, 5)[kind]
    terms = [_exponents(generator, strength, kind == 1) for _ in couplings]
    if kind == 2:
        line = _exponents(generator, _between(generator, 0.001, 0.05), 0.02)
        terms = [tuple(map(np.concatenate, zip(terms[0], line, strict=True)))]
    jumps = [0.3 * np.eye(d, k=1)] * (kind == 1)
    rho0, grid, steps = _state(generator, d), tj.Grid(np.pi / 4, 4 if driven else 1), 60
    compared = np.arange(steps + 1)

    def at_depth(depth):
        H = qutip.Qobj(static)
        if driven:
            H = qutip.QobjEvo([H, [qutip.Qobj(drive), lambda t: np.cos(2 * t)]])
        baths = [_qutip_bath(*pair, v) for pair, v in zip(terms, couplings, strict=True)]
        options = dict(progress_bar=False, method="dop853", atol=1e-10, rtol=1e-8, nsteps=10**7)
        liouvillian = qutip.liouvillian(H, list(map(qutip.Qobj, jumps)))
        solver = HEOMSolver(liouvillian, baths, depth, options=options)
        return np.array([x.full() for x in solver.run(qutip.Qobj(rho0), grid.dt * compared).states])

    def truth(allowed):
        states = at_depth(4)
        for depth in (6, 8, 11, 14, 18, 24)[: 3 if kind > 1 else None]:
            before, states = states, at_depth(depth)
            error = trace_distance(states, before) + 1e-8
            if error < max(allowed, 2e-8):
                break
        return states, error

    baths = [tj.Bath.from_exponents(v, *pair) for pair, v in zip(terms, couplings, strict=True)]
    H = [static, (drive, tj.Cosine(1.0, 2.0))] if driven else static
    model = tj.Model(H, jumps, baths=baths, bath_method="compressed")
    name = ("Drude", "mode and jump", "narrow line", "two couplings")[kind] + ", driven" * driven
    return Problem(name, model, rho0, grid, steps, compared, truth)


def problem(seed):
    """Of every eight seeds, five are checked by QuTiP, two by dephasing, and one by relaxation."""
    group, place = divmod(seed, 8)
    if place < 5:
        return hierarchy(5 * group + place)
    return dephasing(2 * group + place - 5) if place < 7 else relaxation(group)
