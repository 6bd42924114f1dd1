"""Fermionic leads, against Landauer's formula, free fermions and QuTiP's hierarchy."""

import dataclasses

import jax
import numpy as np
import pytest
import qutip
from qutip.solver import heom
from scipy.sparse import csc_array, identity, linalg
from transport_answers import (
    DOWN,
    LOWER,
    ONE,
    PARITY,
    UP,
    anderson,
    fermi,
    free_particles,
    landauer,
    modes_of,
    qutip_leads,
    qutip_particles,
)

import ttmjax as tj
from ttmjax._dilated.model.model import require_unsigned_jumps

GRID, LEVEL, BAND = tj.Grid(0.5), np.diag([0, 0.3]), tj.densities.Lorentzian(0.1, 5.0, 0.0)


def leads_of(operators, numbers):
    each = zip(operators, numbers, strict=True)
    return [tj.Lead(d, tj.densities.Lorentzian(*shape), T, mu) for d, (*shape, T, mu) in each]


def biased(bias, temperature=0.3):
    return [(0.4, 3, 0, temperature, bias / 2), (0.3, 2, 0.5, 1.5 * temperature, -bias / 2)]


def resonant_level(numbers, **keywords):
    model = tj.Model(LEVEL, baths=leads_of([LOWER] * 2, numbers))
    return model, tj.equilibrate(model, ONE / 2, GRID, currents=True, **keywords)


def test_a_resonant_level_has_landauers_currents_and_density_of_states():
    numbers = biased(2.0)
    model, state = resonant_level(numbers, tol=1e-3)
    heat, particles = landauer(LEVEL[1:, 1:], [0, 0], numbers)
    assert state.plan.sampling.stationary
    assert abs(state.heat_currents[0] - heat).max() <= state.heat_error < 1e-3 * abs(heat).max()
    assert abs(state.particle_currents[0] - particles).max() <= state.particle_error < 1e-4
    omega = np.linspace(-2, 2, 9)
    shift = 0.6 / (omega + 3j) + 0.3 / (omega - 0.5 + 2j)
    options = dict(grid=GRID, tol=1e-3)
    found = tj.spectrum(model, state, -omega, LOWER, LOWER.T, **options)
    found += tj.spectrum(model, state, omega, LOWER.T, LOWER, **options)
    truth = -2 * (1 / (omega - 0.3 - shift)).imag
    assert abs(found - truth).max() < 1e-3 * truth.max()


@pytest.mark.slow
def test_leads_at_zero_temperature_reach_landauers_current():
    numbers = biased(2.0, 0.0)
    model = tj.Model(LEVEL, baths=leads_of([LOWER] * 2, numbers))
    result = tj.solve(model, ONE / 2, GRID, 30, currents=True, tol=1e-2)
    particles = landauer(LEVEL[1:, 1:], [0, 0], numbers)[1]
    assert abs(result.particle_currents[-1] - particles).max() <= result.particle_error < 3e-3


@pytest.mark.slow
def test_a_plan_gives_landauers_conductance_at_other_biases(tmp_path):
    tj.save(tmp_path / "plan.h5", resonant_level(biased(0.3), tol=1e-3)[1].plan)
    plan = tj.load(tmp_path / "plan.h5")

    def current(bias):
        state = resonant_level(biased(bias), plan=plan)[1]
        return state.particle_currents[0, 0], state

    truth = lambda bias: landauer(LEVEL[1:, 1:], [0, 0], biased(bias))[1, 0]
    with_slope = jax.jit(jax.value_and_grad(current, has_aux=True))
    for bias in (0.3, 2.0):
        (found, state), slope = with_slope(bias)
        assert state.status == 0 and abs(found - truth(bias)) <= state.particle_error
        assert slope == pytest.approx((truth(bias + 1e-4) - truth(bias - 1e-4)) / 2e-4, rel=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_dots_fill_as_free_fermions_do_in_runs_and_in_maps():
    h, rate = np.array([[0.4, 0.3j], [-0.3j, -0.2]]), lambda w: 0.2 * np.exp(-((w - 0.3) ** 2) / 4)
    orbitals, samples = np.array([UP, DOWN]), np.linspace(-8, 8, 401)
    H = np.einsum("ij,iba,jbc->ac", h, orbitals, orbitals)
    leads = [tj.Lead(UP, rate, 0.5, 1.0), tj.Lead(DOWN, (samples, rate(samples)), 0.3, -0.5)]
    model, start = tj.Model(H, baths=leads), np.diag([0, 1.0, 0, 0])
    result = tj.solve(model, start, GRID, 12, currents=True, tol=1e-2)
    energies, couplings = modes_of(rate, -8, 8, 150)
    baths = [
        (k, energies, couplings, fermi(energies - mu, T), mu)
        for k, (T, mu) in enumerate([(0.5, 1.0), (0.3, -0.5)])
    ]
    filled, heat, particles = free_particles(h, [0, 1], baths, np.asarray(result.times))
    moments = lambda states: np.einsum("jba,ibc,tca->tij", orbitals, orbitals, states)
    assert abs(moments(result.states) - filled).max() <= result.error
    assert abs(result.heat_currents - heat).max() <= result.heat_error < 2e-3
    assert abs(result.particle_currents - particles).max() <= result.particle_error < 2e-3
    tensors = tj.model_tensors(model, None, GRID, 12, plan=result.plan)
    assert abs(moments(tj.propagate(tensors, start, 12).states) - filled).max() < 2e-3


@pytest.mark.slow
def test_an_interacting_impurity_has_qutips_current_and_density_of_states():
    """The same exponents and depth make the same equations, so all but rounding agrees."""
    H, operators = anderson(-1, 3), [UP, UP, DOWN, DOWN]
    numbers = [(0.3, 3, 0, 0.6, 1.0), (0.2, 3, 0, 0.6, -1.0)] * 2
    solver, baths = qutip_leads(H, operators, numbers, 1, 2)
    steady, ados = solver.steady_state()
    model = tj.Model(H, baths=baths, depth=2)
    state = tj.equilibrate(model, np.eye(4) / 4, GRID, currents=True, tol=1e-5, throw=False)
    assert abs(state.states[0] - steady.full()).max() < 1e-7
    assert state.particle_currents[0, 0] == pytest.approx(qutip_particles(ados, 0), rel=1e-5)
    odd = qutip_leads(H, operators, numbers, 1, 2, odd_parity=True)[0].rhs(0).to("csr").data_as()
    blocks = np.array([ados.extract(label).full() for label in ados.labels])
    kicked, omega = (UP.T @ blocks).swapaxes(1, 2).ravel(), np.array([-1.0, 2.0])
    odd, one = csc_array(odd), identity(odd.shape[0], format="csc")
    truth = [
        -2 * (UP.ravel() @ linalg.spsolve(odd + 1j * w * one, kicked)[:16]).real for w in omega
    ]
    options = dict(grid=GRID, tol=1e-5, throw=False, full_output=True)
    # Depth 2 misses this tol in both solvers alike.
    state = dataclasses.replace(state, status=0 * state.status)
    found = tj.spectrum(model, state, -omega, UP, UP.T, **options).values
    assert found == pytest.approx(truth, rel=1e-4)


@pytest.mark.slow
def test_a_lead_beside_a_bosonic_bath_follows_qutip():
    H, n = anderson(0.2, 1) + 0.3 * (UP.T @ DOWN + DOWN.T @ UP), qutip.Qobj(UP.T @ UP)
    baths = [
        heom.DrudeLorentzPadeBath(n, 0.1, 1.0, 1.0, 1),
        heom.LorentzianPadeBath(qutip.Qobj(DOWN), 0.3, 2.0, 0.5, 0.5, 1),
    ]
    start, model = qutip.basis(4, 2).proj(), tj.Model(H, baths=baths, depth=4)
    options = dict(progress_bar=False, atol=1e-11, rtol=1e-9)
    truth = heom.HEOMSolver(qutip.Qobj(H), baths, 4, options=options).run(start, [0, 4]).states[1]
    found = tj.exact(model, start.full(), GRID, 8, tol=0.1, accuracy=1e-9).states[-1]
    assert abs(found - truth.full()).max() < 1e-6
    assert model.baths[1].potential == 0.5


@pytest.mark.slow
def test_a_spin_with_no_lead_keeps_its_occupation_in_the_limit():
    """The steady state is not unique, so no linear system can give it."""
    model = tj.Model(anderson(0.3, 0), baths=lead(UP, parity=np.kron(PARITY, PARITY)))
    state = tj.equilibrate(model, np.kron(ONE / 2, np.diag([0.2, 0.8])), GRID, tol=1e-2)
    assert not state.plan.sampling.stationary
    assert abs(np.trace(DOWN.T @ DOWN @ state.matrix) - 0.8) < 1e-9


@pytest.mark.slow
def test_the_kondo_regime_is_refused_with_its_cause():
    leads = [tj.Lead(d, tj.densities.Lorentzian(1.0, 5.0, 0.0), 0.05) for d in (UP, DOWN)]
    with pytest.raises(tj.TTMError, match="Kondo"):
        tj.equilibrate(tj.Model(anderson(-2, 4), baths=leads, depth=2), np.eye(4) / 4, GRID)


def lead(d=LOWER, density=BAND, **keywords):
    return tj.Lead(d, density, 0.3, **keywords)


REFUSALS = {
    r"`H\[0\]` breaks fermion parity": lambda: tj.Model(LOWER + LOWER.T, baths=lead()),
    r"`baths\[1\]` breaks": lambda: tj.Model(
        LEVEL, baths=[lead(), tj.Bath(LOWER + LOWER.T, tj.densities.Ohmic(0.1, 1), 1)]
    ),
    r"`jumps\[0\]` breaks": lambda: tj.Model(LEVEL, [LOWER + PARITY], baths=lead()),
    "breaks fermion parity": lambda: tj.Model(LEVEL, baths=lead(PARITY)),
    "`parity` must be": lambda: lead(parity=LOWER),
    "band without end": lambda: lead(density=0.1),
    "does not fall off": lambda: tj.solve(
        tj.Model(LEVEL, baths=lead(density=lambda w: 0.1 + 0 * w)), ONE / 2, GRID, 2
    ),
    "is negative": lambda: lead(density=lambda w: w / (1 + w**4)),
    "its own temperature": lambda: lead(density=qutip.LorentzianEnvironment(1, 0, 0.1, 5)),
    "not a fermionic": lambda: tj.Lead(LOWER, qutip.OhmicEnvironment(1, 0.1, 1, 1)),
    "use ttmjax.Lead": lambda: tj.Bath(PARITY, qutip.LorentzianEnvironment(1, 0, 0.1, 5)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(tj.TTMError, match=message):
        REFUSALS[message]()


def test_odd_operators_are_refused_beside_a_jump_that_moves_a_fermion():
    model = tj.Model(LEVEL, [0.1 * PARITY, 0.7 * LOWER], baths=lead())
    for call in [
        lambda: tj.multitime(model, [0, 1], GRID, [2, 2], [(LOWER, ONE)], LOWER.T),
        lambda: tj.correlation(model, [0, 1], 2, LOWER.T, LOWER, grid=GRID),
        lambda: tj.spectrum(model, [0, 1], 0.0, LOWER.T, LOWER, grid=GRID),
        lambda: tj.spectrum_2d(model, [1, 0], LOWER.T, GRID, 0.0, 0, 0.0),
    ]:
        with pytest.raises(tj.TTMError, match=r"`jumps\[1\]` adds or removes a fermion"):
            call()
    # Detecting a fermion leaves an even state, and dephasing moves none.
    require_unsigned_jumps(model, [(LOWER, LOWER.T)])
    require_unsigned_jumps(tj.Model(LEVEL, [PARITY], baths=lead()), [(LOWER, ONE)])


def test_a_parity_that_the_model_leaves_open_is_asked_for(recwarn):
    tj.Model(anderson(-1, 3), baths=lead(UP, parity=np.kron(PARITY, PARITY)))
    assert not recwarn
    with pytest.warns(tj.TTMWarning, match="Give `parity=`"):
        tj.Model(anderson(-1, 3), baths=lead(UP))


def test_qutips_lorentzian_environment_is_a_lead():
    environment = qutip.LorentzianEnvironment(0.2, 0.7, 0.1, 5.0)
    (found,) = tj.Model(LEVEL, baths=(environment, qutip.Qobj(LOWER))).baths
    omega = np.linspace(-9, 9, 7)
    assert (found.temperature, found.potential) == (0.2, 0.7)
    assert found.density(omega) == pytest.approx(environment.spectral_density(omega))
