"""Equilibria, spectra and correlated references of thermal baths."""

import functools

import jax
import numpy as np
import pytest
import qutip as qt
import scipy.integrate
import scipy.linalg
from qutip.solver.heom import BosonicBath, HEOMSolver

import ttmjax as tj
from ttmjax._dilated.convergence.joint_state import same_numbers

LOWER = np.array([[0, 1.0], [0, 0]])
X, Z, UP = LOWER + LOWER.T, np.diag([1.0, -1]), np.diag([1.0, 0])
H, GRID, TOL = (Z + X) / 2, tj.Grid(0.5), 1e-3
AMPLITUDE, RATE = 0.3 - 0.15j, 1.0


def distance(one, other):
    return np.linalg.norm(np.asarray(one) - other, "nuc", axis=(-2, -1)).max()


def drude(hamiltonian, temperature=1.0):
    return tj.Model(hamiltonian, baths=tj.Bath(Z, tj.densities.DrudeLorentz(0.2, 1.0), temperature))


def one_term(hamiltonian, scale=1.0):
    """A bath that QuTiP and we truncate alone, as there is nothing to fit."""
    bath = tj.Bath.from_exponents(Z, [scale * AMPLITUDE], [RATE])
    return tj.Model(hamiltonian, baths=bath)


def heom(hamiltonian, scale=1.0):
    a = scale * AMPLITUDE
    bath = BosonicBath(qt.Qobj(Z), [a.real], [RATE], [a.imag], [RATE])
    options = dict(progress_bar=False, atol=1e-11, rtol=1e-10)
    return HEOMSolver(qt.Qobj(hamiltonian), bath, 20, options=options)


@functools.cache
def thermalised():
    return tj.equilibrate(drude(H), UP, GRID, tol=TOL)


def test_the_steady_state_is_qutips_and_not_the_gibbs_state():
    environment = qt.DrudeLorentzEnvironment(T=1.0, lam=0.2, gamma=1.0)
    terms, rest = environment.approximate("pade", Nk=5, compute_delta=True)
    generator = qt.liouvillian(qt.Qobj(H)) + qt.system_terminator(qt.Qobj(Z), rest)
    expected = HEOMSolver(generator, (terms, qt.Qobj(Z)), 5).steady_state()[0].full()
    gibbs, state = scipy.linalg.expm(-H), thermalised()
    assert distance(gibbs / gibbs.trace(), expected) > 1e-2
    assert distance(state.states, expected) <= state.error <= TOL

    run = tj.solve(drude(H), state, GRID, 200, tol=TOL)
    assert distance(run.states, state.states) <= min(run.error, state.error)
    # The same system state beside an uncorrelated bath does move.
    assert distance(tj.solve(drude(H), state.matrix, GRID, 8, tol=TOL).states, state.states) > 1e-2


@pytest.mark.slow
def test_absorption_and_emission_obey_detailed_balance():
    omega, options = np.linspace(-4, 4, 17), dict(grid=GRID, tol=TOL, full_output=True)
    emission = tj.spectrum(drude(H), thermalised(), omega, LOWER.T, LOWER, **options)
    absorption = tj.spectrum(drude(H), thermalised(), -omega, LOWER, LOWER.T, **options)
    factor = np.exp(-omega)
    gap = np.abs(emission.values - factor * absorption.values)
    assert (gap <= emission.error + factor * absorption.error).all()
    assert (gap / (1 + factor)).max() < TOL * emission.values.max()


def test_a_quench_after_a_measurement_grows_the_hierarchy():
    state, later = tj.equilibrate(one_term(H), UP, GRID, tol=1e-2), 2 * X
    steady = heom(H).steady_state()[1]
    measured = UP @ np.array(steady._ado_state).reshape(-1, 2, 2) @ UP
    probability, times = measured[0].trace().real, 0.5 * np.arange(13)
    expected = np.array([s.full() for s in heom(later).run(measured / probability, times).states])

    prepared = tj.prepare(state, UP, dims=(2, 1), normalize=True)
    run = tj.solve(one_term(later), prepared, GRID, 12, tol=1e-6)
    assert distance(run.states, expected) <= run.error <= 1e-6
    assert run.plan.hierarchy.operators > state.plan.hierarchy.operators
    channel = tj.superchannel(one_term(later), state, GRID, 12, tol=1e-5)
    assert distance(channel(UP), probability * expected) < 1e-5
    assert distance(tj.exact(one_term(later), prepared, GRID, 12, tol=1e-4).states, expected) < 1e-4


@pytest.mark.slow
def test_tomography_finds_the_baths_as_the_equilibrium_left_them():
    operators = np.array(heom(H).steady_state()[1]._ado_state).reshape(-1, 2, 2)
    replaced = np.einsum("kii,ab->kab", operators, UP)
    expected = heom(H).run(replaced, [0, 2]).states[-1].full()
    state = tj.equilibrate(one_term(H), UP, GRID, tol=1e-4)
    maps = tj.simulate_tomography(one_term(H), state, GRID, 4, tol=1e-4).maps
    assert distance((maps.array[0, 3] @ UP.ravel()).reshape(2, 2).T, expected) < 1e-4


def test_other_baths_and_bare_matrices_are_refused_by_name():
    state = thermalised()
    for model in (drude(H, temperature=2.0), tj.Model(H, dims=(2, 1))):
        with pytest.raises(tj.TTMError, match="not this model's"):
            tj.solve(model, state, GRID, 4)
    rebuilt = lambda: tj.Model(H, baths=tj.Bath(Z, lambda w: 0.1 * w / (1 + w**2), 1.0))
    assert same_numbers(rebuilt().baths, rebuilt().baths)
    with pytest.raises(tj.TTMError, match="correlated with baths"):
        tj.product_decomposition(state, dims=(2, 1))
    with pytest.raises(tj.TTMError, match='form="correlated"'):
        tj.optimize_reference(drude(H), UP, GRID, 4)


@pytest.mark.slow
def test_the_independent_boson_line_shape():
    """Absorption from the ground state, and emission from the relaxed, correlated excited one."""
    strength, cutoff, temperature, level = 0.2, 1.0, 1.5, 1.0
    # J = 2λγω / (γ² + ω²) has C(t) = Σ c exp(-νt), over γ and the Matsubara frequencies.
    rates = np.append(cutoff, 2 * np.pi * temperature * np.arange(1, 20_000))
    amplitudes = np.append(
        strength * cutoff * (1 / np.tan(cutoff / (2 * temperature)) - 1j),
        4 * strength * cutoff * temperature * rates[1:] / (rates[1:] ** 2 - cutoff**2),
    )
    t, omega = np.linspace(0, 40, 2001), np.linspace(-3, 5, 33)
    shape = np.array([amplitudes / rates**2 @ (np.expm1(-rates * s) + rates * s) for s in t])

    def line(centre, shape):
        return (
            2
            * scipy.integrate.simpson(np.exp(1j * (omega[:, None] - centre) * t - shape), x=t).real
        )

    excited, density = LOWER.T @ LOWER, tj.densities.DrudeLorentz(strength, cutoff)
    model = tj.Model(level * excited, baths=tj.Bath(excited, density, temperature))
    options = dict(grid=GRID, tol=TOL, full_output=True)
    absorption = tj.spectrum(model, UP, -omega, LOWER, LOWER.T, **options)
    relaxed = tj.equilibrate(model, excited, GRID, tol=TOL)
    emission = tj.spectrum(model, relaxed, omega, LOWER.T, LOWER, **options)
    for found, expected in (
        (absorption, line(level, shape)),
        (emission, line(level - 2 * strength, shape.conj())),
    ):
        assert (np.abs(found.values - expected) <= found.error).all()
        assert found.error.max() <= 1.1 * TOL * expected.max()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_plan_differentiates_a_quench_by_the_baths_strength():
    # A run's error includes its start's, so the equilibrium needs the finer tolerance.
    state = tj.equilibrate(one_term(H), UP, GRID, tol=1e-7)
    plan = tj.solve(one_term(2 * X), state, GRID, 4, tol=1e-6).plan

    def population(scale):
        found = tj.equilibrate(one_term(H, scale), UP, GRID, plan=state.plan)
        run = tj.solve(one_term(2 * X, scale), found, GRID, 4, plan=plan)
        return run.states[-1, 0, 0].real, run

    def expected(scale):
        steady = heom(H, scale).steady_state()[1]
        return heom(2 * X, scale).run(steady, [0, 2]).states[-1][0, 0].real

    (value, run), slope = jax.jit(jax.value_and_grad(population, has_aux=True))(0.9)
    assert run.status == tj.Status.OK and abs(value - expected(0.9)) < 1e-6
    assert abs(slope - (expected(0.901) - expected(0.899)) / 2e-3) < 1e-5


@pytest.mark.slow
def test_a_correlated_reference_removes_a_baths_memory(tmp_path):
    model, grid = one_term(H, 0.3), tj.Grid(0.25)
    found = tj.optimize_reference(model, UP, grid, 1, form="correlated", tol=1e-5, progress=False)
    tj.save(tmp_path / "reference.h5", found.reference)
    reference = tj.load(tmp_path / "reference.h5")
    assert np.abs(tj.model_tensors(model, reference, grid, 8).array[:, 1:]).max() < 1e-8
    expected = [s.full() for s in heom(H, 0.3).run(qt.Qobj(UP), 0.25 * np.arange(401)).states]
    run = tj.solve(model, UP, grid, 400, memory=1, reference=reference)
    assert distance(run.states, expected) <= found.error_after < 2e-5
    assert distance(run.states, expected) <= run.error < 1e-4
    assert np.abs(tj.exact_kernel(model, reference, 1.0, 0.0)).max() < 1e-6

    with pytest.raises(tj.TTMError, match="fits no other"):
        tj.model_tensors(model, reference, grid, 8, tol=1e-8)
    stronger = tj.model_tensors(one_term(H, 10.0), reference, grid, 8, throw=False)
    assert stronger.status == tj.Status.TOLERANCE_NOT_MET
