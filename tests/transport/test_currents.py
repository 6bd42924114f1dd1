"""Heat currents of bosonic baths: plain, modulated and rotating."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from qutip.solver.heom import HEOMSolver
from scipy.integrate import quad
from scipy.optimize import brentq
from transport_answers import LOWER, ONE, PARITY, free_particles, modes_of

import ttmjax as tj

X, Z, PLUS, GRID = LOWER + LOWER.T, PARITY, np.ones((2, 2)) / 2, tj.Grid(0.5)
OHMIC, DRUDE = tj.densities.Ohmic(0.05, 2.0), tj.densities.DrudeLorentz(0.05, 2.0)


def assert_within(found, truth, error, tol):
    """The error covers the distance, and meets the tolerance relative to the largest current."""
    assert abs(found - truth).max() <= error <= 1.01 * tol * abs(truth).max()


@pytest.mark.parametrize("method", ["hierarchy", "compressed"])
def test_baths_that_would_merge_report_their_own_heat_of_dephasing(method):
    """A bath that only dephases loses heat at the rate `2 Im C(t) ⟨V²⟩`."""
    baths = [tj.Bath(Z, OHMIC, 0.5), tj.Bath(Z / 2, DRUDE, 1.0)]
    model = tj.Model(Z, baths=baths, bath_method=method)
    result = tj.solve(model, PLUS, tj.Grid(0.25), 16, currents=True, save_every=2, tol=1e-2)
    t = np.asarray(result.times)
    truth = np.array([-0.1 / np.pi * t / (0.25 + t**2) ** 2, -0.05 * np.exp(-2 * t) * (t > 0)]).T
    assert_within(result.heat_currents, truth, result.heat_error, 1e-2)
    assert not result.particle_currents.any() and result.particle_error == 0


@pytest.mark.slow
@pytest.mark.parametrize("g", [lambda t: 2 * jnp.sin(t) ** 2, lambda t: float(t % np.pi < 1.2)])
def test_a_modulated_coupling_dephases_and_heats_as_the_closed_form_says(g):
    model = tj.Model(0 * Z, baths=tj.Bath((Z, g), OHMIC, 0.0))
    result = tj.solve(model, PLUS, tj.Grid(np.pi / 4, 4), 6, currents=True, tol=1e-2)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    for t, heat, state in zip(result.times, result.heat_currents, result.states, strict=True):
        edges = np.minimum([0, 1.2, np.pi, np.pi + 1.2, 5], float(t))[:, None]
        s = (edges[:-1] + np.diff(edges, axis=0) * (1 + nodes) / 2).ravel()
        masses = (np.diff(edges, axis=0) * weights / 2).ravel() * np.array([g(x) for x in s])
        noise = masses @ (0.05 / np.pi / (0.5 + 1j * (s[:, None] - s)) ** 2).real @ masses
        slope = masses @ (-0.1j / np.pi / (0.5 + 1j * (t - s)) ** 3).imag
        assert abs(heat[0] - 2 * g(float(t) - 1e-9) * slope) <= result.heat_error < 5e-3
        assert abs(2 * state[0, 1] - np.exp(-2 * noise)) <= result.error


@pytest.mark.slow
def test_two_qubits_carry_qutips_current_from_hot_to_cold():
    H = (np.kron(Z, ONE) + np.kron(ONE, Z)) / 2 + 0.1 * (
        np.kron(LOWER, LOWER.T) + np.kron(LOWER.T, LOWER)
    )
    ends = [(np.kron(X, ONE), 2.02), (np.kron(ONE, X), 1.98)]
    model = tj.Model(H, baths=[tj.Bath(V, DRUDE, T) for V, T in ends])
    state = tj.equilibrate(model, np.eye(4) / 4, GRID, currents=True, tol=1e-3)
    baths = [
        (qutip.DrudeLorentzEnvironment(T, 0.05, 2.0).approximate("pade", 3, tag=k), qutip.Qobj(V))
        for k, (V, T) in enumerate(ends)
    ]
    ados = HEOMSolver(qutip.Qobj(H), baths, 4).steady_state()[1]
    field = sum(ados.extract(label) for label in ados.filter(level=1, tags=[0])).full()
    truth = (-1j * np.trace(H @ (ends[0][0] @ field - field @ ends[0][0]))).real
    assert truth > 0
    assert_within(state.heat_currents[0], np.array([truth, -truth]), state.heat_error, 1e-3)
    later = tj.solve(model, state, GRID, 4, currents=True, tol=1e-3)
    assert_within(later.heat_currents, np.array([truth, -truth]), later.heat_error, 1e-3)


@pytest.mark.slow
def test_a_compressions_plan_gives_the_heat_of_strong_dephasing_and_its_derivative():
    def heat(strength, **how):
        bath = tj.Bath(Z, tj.densities.Ohmic(strength, 2.0), 0.5)
        model = tj.Model(Z, baths=bath, bath_method="compressed")
        result = tj.solve(model, PLUS, tj.Grid(0.25), 8, currents=True, **how)
        return result.heat_currents[:, 0], result

    plan, t = heat(1.0, tol=1e-2)[1].plan, 0.25 * np.arange(9)
    planned = lambda strength: jax.jvp(lambda x: heat(x, plan=plan), (strength,), (1.0,), True)
    found, slope, result = jax.jit(planned)(0.8)
    unit = -2 / np.pi * t / (0.25 + t**2) ** 2
    assert_within(found, 0.8 * unit, result.heat_error, 1e-2)
    assert abs(slope - unit).max() < 1e-2 * abs(unit).max()


@pytest.mark.slow
def test_a_limit_cycle_keeps_the_first_law():
    """Over a period the baths take all the work of the drive."""
    baths = [tj.Bath(X, DRUDE, 2.0), tj.Bath(Z, DRUDE, 1.0)]
    model, grid = tj.Model([Z / 2, (X, tj.Cosine(0.4, 1.0))], baths=baths), tj.Grid(np.pi / 6, 12)
    cycle = tj.equilibrate(model, ONE / 2, grid, currents=True, tol=1e-2)
    work = np.mean(-0.4 * np.sin(np.pi / 6 * np.arange(12)) * 2 * cycle.states[:, 0, 1].real)
    assert work > 10 * cycle.heat_error
    assert abs(cycle.heat_currents.mean(axis=0).sum() + work) <= cycle.heat_error


def test_one_excitation_in_a_rotating_bath_has_the_exact_amplitude():
    model = tj.Model(np.diag([0, 1.0]), baths=tj.Bath(LOWER, OHMIC, 0.0, rotating=True))
    result = tj.solve(model, np.diag([0, 1.0]), GRID, 30, currents=True, tol=1e-3)
    energies, couplings = modes_of(lambda w: 0.1 * w * np.exp(-w / 2), 0, 40, 500)
    bath = 0, energies, couplings, 0 * energies, 0
    filled, heat, quanta = free_particles(np.eye(1), [1], [bath], np.asarray(result.times))
    assert 2 * abs(filled[:, 0, 0] - result.states[:, 1, 1]).max() <= result.error < 1e-3
    assert_within(result.heat_currents, heat, result.heat_error, 1e-3)
    assert abs(result.particle_currents - quanta).max() <= result.particle_error < 1e-4


@pytest.mark.slow
def test_an_oscillator_in_a_warm_rotating_bath_fills_as_free_bosons_do():
    lower = np.diag(np.sqrt(np.arange(1, 5)), 1)
    bath = tj.Bath(lower, tj.densities.Ohmic(0.05, 1.0, 2), 0.3, rotating=True)
    model = tj.Model(lower.T @ lower, baths=bath)
    result = tj.solve(model, np.eye(5)[1], tj.Grid(1.0), 10, currents=True, tol=1e-2)
    energies, couplings = modes_of(lambda w: 0.1 * w**2 * np.exp(-w), 0, 25)
    modes = 0, energies, couplings, 1 / np.expm1(energies / 0.3), 0
    filled, heat, _ = free_particles(np.eye(1), [1], [modes], np.asarray(result.times))
    found = np.diagonal(result.states, axis1=1, axis2=2) @ np.arange(5)
    assert abs(found - filled[:, 0, 0]).max() <= 2 * result.error
    assert_within(result.heat_currents, heat, result.heat_error, 1e-2)


@pytest.mark.slow
def test_a_bound_state_keeps_its_excitation_and_has_no_steady_state():
    bath = tj.Bath(LOWER, tj.densities.Ohmic(0.8, 3.0), 0.0, rotating=True)
    model, excited = tj.Model(np.diag([0, 0.3]), baths=bath, depth=3), np.diag([0, 1.0])
    moment = lambda E, k: quad(lambda w: 0.8 / np.pi * w * np.exp(-w / 3) / (E - w) ** k, 0, 90)[0]
    weight = 1 / (1 + moment(brentq(lambda E: E - 0.3 - moment(E, 1), -2, -0.01), 2))
    result = tj.solve(model, excited, tj.Grid(50.0), 2, tol=1e-2)
    assert abs(result.states[-1, 1, 1] - weight**2) < 2e-3
    with pytest.raises(tj.TTMError, match="no limit"):
        tj.equilibrate(model, excited, GRID, tol=1e-2)


def test_a_leaky_cavity_by_its_exponent_gives_vacuum_rabi_oscillations():
    bath = tj.Bath.from_exponents(LOWER, [0.25], [0.2 + 1j], rotating=True)
    result = tj.solve(tj.Model(np.diag([0, 1.0]), baths=bath), PLUS, GRID, 20)
    t, rabi = np.asarray(result.times), np.sqrt(0.25 - 0.01)
    amplitude = np.exp(-(0.1 + 1j) * t) * (np.cos(rabi * t) + 0.1 / rabi * np.sin(rabi * t))
    assert abs(2 * result.states[:, 1, 0] - amplitude).max() <= result.error < 1e-4


def in_a_bath(**keywords):
    return tj.Model(Z, baths=tj.Bath(X, DRUDE, 1.0), **keywords)


REFUSALS = {
    r"rotating=True.*L \+ L† is another model": lambda: tj.Bath(LOWER, DRUDE, 1.0),
    "must be real": lambda: tj.Bath((X, lambda t: jnp.exp(1j * t)), DRUDE, 1.0),
    "emission from absorption": lambda: tj.Bath(
        LOWER, qutip.DrudeLorentzEnvironment(1, 0.1, 1).approximate("pade", 1), rotating=True
    ),
    "the model has none": lambda: tj.solve(tj.Model(Z, dims=(2, 1)), PLUS, GRID, 2, currents=True),
    "`memory` cannot give": lambda: tj.solve(in_a_bath(), PLUS, GRID, 4, memory=2, currents=True),
    "only constant Hermitian": lambda: tj.Model(
        Z, baths=tj.Bath(LOWER, DRUDE, 1.0, rotating=True), bath_method="compressed"
    ),
    r"baths\[0\]": lambda: tj.solve(
        tj.Model(Z, baths=tj.Bath((X, tj.Cosine(1.0, 1.0)), DRUDE, 1.0)), PLUS, GRID, 4
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(tj.TTMError, match=message):
        REFUSALS[message]()
