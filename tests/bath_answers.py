"""Independent answers for models with baths: a closed form, and QuTiP's hierarchy."""

import numpy as np
import qutip
from qutip.solver.heom import Bath, BathExponent, HEOMSolver
from scipy.integrate import quad

import ttmjax as tj

X, Y, Z = np.array([[0, 1], [1, 0.0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
UP, PLUS = np.diag([1.0, 0]), np.full((2, 2), 0.5)


def trace_distance(one, other):
    return np.linalg.svd(np.asarray(one) - np.asarray(other), compute_uv=False).sum(-1).max()


def assert_covered(result, truth, most, slack=None):
    """The error covers the last states' distance, and is below `most` and `slack` times it."""
    truth = np.reshape(truth, (-1, *result.states.shape[1:]))
    distance, error = trace_distance(result.states[-len(truth) :], truth), float(result.error)
    assert distance <= error <= (most if slack is None else min(most, slack * distance))


def ohmic(strength, cutoff, power=1):
    return lambda w: strength * cutoff * (w / cutoff) ** power * np.exp(-w / cutoff)


def drude(reorganization, cutoff):
    return lambda w: 2 * reorganization * cutoff * w / (cutoff**2 + w**2)


def decoherence(density, temperature, t):
    """`(4/π) ∫ J coth(ω/2T) (1 - cos ωt) / ω² dω`, the exponent for the coupling σz."""
    if t == 0:
        return 0.0
    noise = lambda w: density(w) / w**2 / (np.tanh(w / (2 * temperature)) if temperature else 1)
    # The substitution ω = u⁴ tames a sub-Ohmic bath's singularity.
    near = lambda u: 8 * u**3 * noise(u**4) * np.sin(u**4 * t / 2) ** 2
    edge, options = 6 / t, dict(epsabs=1e-11, limit=400)
    total = quad(near, 0, edge**0.25, **options)[0] + quad(noise, edge, np.inf, **options)[0]
    return 4 / np.pi * (total - quad(noise, edge, np.inf, weight="cos", wvar=t, **options)[0])


def dephased(density, temperature, times):
    """|+⟩ under the coupling σz, with no Hamiltonian."""
    factors = np.exp([-decoherence(density, temperature, float(t)) for t in times])
    return np.eye(2) / 2 + factors[:, None, None] * X / 2


def _with_levels(environment, coupling, depth):
    """QuTiP's bath. Very fast terms are tiny, and get one quantum to ease the stiffness."""
    levels = lambda term: 2 if term.vk.real > 25 else depth + 1
    terms = environment.exponents
    return Bath([BathExponent(t.type, levels(t), coupling, t.ck, t.vk, t.ck2) for t in terms])


def heom(H, baths, rho0, times, depth, jumps=()):
    """States from QuTiP. Each bath is an exponential environment, its coupling and its δ."""
    generator = qutip.liouvillian(H, [qutip.Qobj(jump) for jump in jumps])
    for _, coupling, delta in baths:
        generator += qutip.system_terminator(qutip.Qobj(coupling), delta)
    pairs = [
        _with_levels(environment, qutip.Qobj(coupling), depth) for environment, coupling, _ in baths
    ]
    options = dict(progress_bar=False, method="dop853", atol=1e-9, rtol=1e-8, nsteps=10**7)
    result = HEOMSolver(generator, pairs, depth, options=options).run(qutip.Qobj(rho0), times)
    return np.array([state.full() for state in result.states])


def drude_terms(environment, count):
    """The Drude pole, `count` exponents for all the Matsubara terms, and the δ that is left.

    The exponents are Gauss's quadrature of Σ c/ν² over 1/ν, which converges much faster than
    QuTiP's Padé terms do.
    """
    strength, cutoff, temperature = environment.lam, environment.gamma, environment.T
    rates = 2 * np.pi * temperature * np.arange(1, 20001)
    masses = 4 * strength * cutoff * temperature / (rates * (rates**2 - cutoff**2))
    basis = np.sqrt(masses / masses.sum())[:, None]
    for _ in range(count - 1):
        basis = np.linalg.qr(np.column_stack([basis, basis[:, -1] / rates]))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (basis / rates[:, None]))
    amplitudes = masses.sum() * vectors[0] ** 2 / nodes**2
    real = [strength * cutoff / np.tan(cutoff / (2 * temperature)), *amplitudes]
    decays = np.array([cutoff, *1 / nodes])
    terms = qutip.ExponentialBosonicEnvironment(real, decays, [-strength * cutoff], [cutoff])
    return terms, 2 * strength * temperature / cutoff - (real / decays).sum()


def converged(reference, times, allowed):
    """A `random_problem`'s reference once its error is below `allowed`, and that error."""
    times = np.asarray(times)
    states, change = reference(times, 0), 0.0
    for extra in range(1, 5):
        before, states = states, reference(times, extra)
        earlier, change = change, trace_distance(before, states)
        # Twice what is left if the changes keep falling as they did.
        if (error := change * min(1, 2 * change / max(earlier, 1e-300))) <= allowed:
            return states, error
    raise AssertionError(f"QuTiP still changes by {change:.1e}")


def _hermitian(generator, d):
    matrix = generator.normal(size=(d, d)) + 1j * generator.normal(size=(d, d))
    matrix += matrix.conj().T
    return 2 * matrix / np.ptp(np.linalg.eigvalsh(matrix))


def random_problem(seed):
    """A model, its start and grid, and `reference(times, extra)` by QuTiP, finer with `extra`.

    The seed runs through two to four levels, a drive or none, and one bath or two whose couplings
    do not commute. The reference expands the densities in closed form, and shares no fit with us.
    """
    generator = np.random.default_rng(seed)
    d, driven, count = 2 + seed % 3, seed // 3 % 2, 1 + seed // 6 % 2
    static, drive = _hermitian(generator, d), 0.5 * driven * _hermitian(generator, d)
    ket = generator.normal(size=d) + 1j * generator.normal(size=d)
    rho0 = np.outer(ket, ket.conj()) / np.vdot(ket, ket).real
    baths, environments = [], []
    for k in range(count):
        coupling, temperature = _hermitian(generator, d), generator.uniform(0.5, 2)
        strength = np.exp(generator.uniform(np.log(0.005), np.log(0.08))) / count
        if (seed + k) % 4:
            cutoff = generator.uniform(0.6, 2.5)
            density = tj.densities.DrudeLorentz(strength, cutoff)
            environment = qutip.DrudeLorentzEnvironment(temperature, strength, cutoff)
        else:
            width, frequency = generator.uniform(0.5, 1.5), generator.uniform(1, 3)
            parameters = frequency * np.sqrt(strength), width, frequency
            density = tj.densities.Underdamped(*parameters)
            environment = qutip.UnderDampedEnvironment(temperature, *parameters)
        baths.append(tj.Bath(coupling, density, temperature))
        environments.append((environment, coupling))

    def reference(times, extra=0):
        # Further terms are below 1e-6 at these temperatures, and too stiff for QuTiP.
        expanded = []
        for environment, coupling in environments:
            if isinstance(environment, qutip.DrudeLorentzEnvironment):
                terms, delta = drude_terms(environment, min(1 + extra, 3))
            else:
                terms, delta = environment.approximate(
                    "matsubara", Nk=min(extra, 2), compute_delta=True
                )
            expanded.append((terms, coupling, np.real(delta)))
        H = qutip.Qobj(static)
        if driven:
            H = qutip.QobjEvo([H, [qutip.Qobj(drive), lambda t: np.cos(2 * t)]])
        return heom(H, expanded, rho0, times, 4 - count + extra)

    H = [static, (drive, tj.Cosine(1.0, 2.0))] if driven else static
    return tj.Model(H, baths=baths), rho0, tj.Grid(np.pi / 4, 4 if driven else 1), reference
