"""Equilibria, spectra and correlations in files."""

import jax
import numpy as np
import pytest
import qutip as qt
from bath_answers import UP, X, Z, trace_distance
from qutip.solver.heom import HEOMSolver

import ttmjax as tj

LOWER, GRID = np.eye(2, k=1), tj.Grid(0.5)


@pytest.fixture
def through_a_file(tmp_path):
    def loaded(result):
        tj.save(tmp_path / "result.h5", result)
        return tj.load(tmp_path / "result.h5")

    return loaded


def test_an_equilibrium_keeps_its_correlations_with_baths(through_a_file):
    H, bath = (X + Z) / 2, lambda strength: tj.Bath.from_exponents(Z, [strength - 0.05j], [1.0])
    model = tj.Model(H, baths=bath(0.2))
    found = tj.equilibrate(model, UP, GRID, tol=1e-5)
    state = through_a_file(found)
    assert isinstance(state, tj.Equilibrium) and np.array_equal(state.states, found.states)

    environment = qt.ExponentialBosonicEnvironment([0.2], [1.0], [-0.05], [1.0])
    options = dict(progress_bar=False, atol=1e-10, rtol=1e-9)
    solver = HEOMSolver(qt.Qobj(H), (environment, qt.Qobj(Z)), 10, options=options)
    steady, hierarchy = solver.steady_state()
    assert trace_distance(tj.solve(model, state, GRID, 8).states, steady.full()) < 1e-4
    assert trace_distance(tj.solve(model, state.matrix, GRID, 8).states, steady.full()) > 1e-2

    flipped = through_a_file(tj.prepare(found, X, dims=(2, 1)))
    operators = np.array([X @ hierarchy.extract(k).full() @ X for k in hierarchy.labels])
    truth = [rho.full() for rho in solver.run(operators.swapaxes(1, 2), np.arange(9) / 2).states]
    run = tj.solve(model, flipped, GRID, 8, tol=1e-3)
    assert trace_distance(run.states, truth) <= run.error <= 1e-3

    with pytest.raises(tj.TTMError, match="not this model's"):
        tj.solve(tj.Model(H, baths=bath(0.3)), state, GRID, 8)


def test_spectra_and_correlations_from_a_stored_equilibrium_are_stored(through_a_file):
    atom, omega = tj.Model(np.diag([0, 3]), [LOWER], dims=(2, 1)), np.array([-3.0, -2.5])
    ground = through_a_file(tj.equilibrate(atom, np.eye(2) / 2, GRID))
    options = dict(grid=GRID, full_output=True)
    spectrum = through_a_file(tj.spectrum(atom, ground, omega, LOWER, LOWER.T, **options))
    assert isinstance(spectrum, tj.Spectrum) and np.allclose(spectrum.values, [4, 2])
    signal = through_a_file(tj.correlation(atom, ground, 4, LOWER, LOWER.T, **options))
    assert np.allclose(signal.values, np.exp(-(0.5 + 3j) * np.arange(5) / 2))
    with pytest.raises(tj.TTMError, match="full_output=True"):
        through_a_file(signal.values)


@pytest.mark.slow
def test_a_batch_of_equilibria_and_the_other_results_are_stored(through_a_file):
    atom = lambda rate: tj.Model(Z, [LOWER, rate**0.5 * LOWER.T], dims=(2, 1))
    plan, rates = tj.equilibrate(atom(1.0), UP, GRID).plan, np.array([1.0, 3.0])
    batch = through_a_file(jax.vmap(lambda r: tj.equilibrate(atom(r), UP, GRID, plan=plan))(rates))
    assert np.allclose(batch.states[:, 0, 0, 0], 1 / (1 + rates))
    generator = through_a_file(tj.effective_generator(atom(3.0), GRID))
    assert np.allclose(sorted(generator.rates), [0, 1, 3], atol=1e-5)
    signal = through_a_file(tj.multitime(atom(1.0), UP, GRID, [0, np.arange(3)], [(Z, Z)], Z))
    assert np.allclose(signal.values, np.exp(-np.arange(3)), atol=1e-5)
    lines = tj.spectrum_2d(atom(0.0), UP, LOWER.T, GRID, [-2.0], [0], [-2.0])
    assert np.array_equal(through_a_file(lines).absorptive, lines.absorptive)
