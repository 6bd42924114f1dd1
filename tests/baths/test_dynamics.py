"""Runs with baths against closed forms, published figures and QuTiP."""

import numpy as np
import pytest
import qutip
from bath_answers import (
    PLUS,
    UP,
    X,
    Y,
    Z,
    converged,
    dephased,
    drude,
    heom,
    ohmic,
    random_problem,
    trace_distance,
)
from qutip.solver.heom import HEOMSolver

import ttmjax as tj
from ttmjax.densities import DrudeLorentz

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("density", "temperature"),
    [
        (drude(0.1, 0.5), 0.5),
        (ohmic(0.01, 5), 0),
        slow(drude(0.05, 0.5), 0),
        *(slow(ohmic(0.05, 5, power), t) for power in (0.5, 1, 3) for t in (0, 0.5)),
    ],
)
def test_pure_dephasing_is_within_the_reported_error(density, temperature):
    model = tj.Model(0 * Z, baths=tj.Bath(Z, density, temperature))
    result = tj.solve(model, PLUS, tj.Grid(0.25), 20)
    true = trace_distance(result.states, dephased(density, temperature, result.times))
    assert true <= result.error <= 1e-4
    assert abs(sum(result.shares) - result.error) < 1e-12 and min(result.shares) > 0


@pytest.mark.slow
def test_the_driven_ohmic_model():
    """⟨σz⟩ is from QuTiP's HEOM solver, and a path integral agrees with it to 2e-5."""
    known = {1: 0.756415, 4: 0.243109, 8: 0.010424, 21: -0.324833, 47: -0.466382, 96: -0.414454}
    model, rho0 = tj.models.spin_boson(drive_amplitude=0.5)
    result = tj.solve(model, rho0, tj.Grid(np.pi / 8, 8), 8000, observables=[Z])
    found = result.expect[0, np.array([*known, 8000])]
    assert np.abs(found - np.array([*known.values(), known[96]])).max() <= result.error <= 1e-4


@pytest.mark.slow
def test_two_temperatures():
    """The steady state of QuTiP's heat transport tutorial, which is good to about 1e-4."""
    one, lower = np.eye(2), np.array([[0, 0], [1, 0]])
    hop = 0.1 * np.kron(lower.T, lower)
    baths = [
        tj.Bath(np.kron(X, one), DrudeLorentz(0.05, 2), 2.02),
        tj.Bath(np.kron(one, X), DrudeLorentz(0.05, 2), 1.98),
    ]
    model = tj.Model((np.kron(Z, one) + np.kron(one, Z)) / 2 + hop + hop.T, baths=baths)
    result = tj.solve(
        model, np.eye(4) / 4, tj.Grid(1.0), 200, tol=3e-4, observables=[np.kron(Z, one)]
    )
    assert abs(result.expect[0, -1] + 0.23974) <= result.error + 1e-4


@pytest.mark.slow
def test_fmo_at_room_temperature():
    """The figures are QuTiP's with no Matsubara term at depth 8, and good to a few 1e-3.

    A population is off by at most half the trace-norm error.
    """
    result = tj.solve(*tj.models.fmo(), tj.Grid(0.1), 10, tol=5e-2)
    found = np.einsum("tii->it", result.states).real[np.ix_([0, 2], [2, 5, 10])]
    known = [[0.5537, 0.4316, 0.3047], [0.0526, 0.1135, 0.1901]]
    assert np.abs(found - known).max() <= result.error / 2


@pytest.mark.parametrize("seed", [0, slow(10)])
def test_seeded_models_against_qutip(seed):
    model, rho0, grid, reference = random_problem(seed)
    result = tj.solve(model, rho0, grid, 400, tol=1e-4 if len(model.baths) == 1 else 1e-3)
    truth, _ = converged(reference, result.times[:25], result.error / 2)
    assert trace_distance(result.states[:25], truth) <= result.error


@pytest.mark.parametrize("form", ["pair", "bath"])
def test_an_heom_script_ports_by_changing_the_call(form):
    H = qutip.QobjEvo([qutip.sigmaz() / 2 + qutip.sigmax() / 2, [qutip.sigmax(), "0.5 * cos(2*t)"]])
    rho0, times = qutip.basis(2, 0).proj(), np.pi / 8 * np.arange(81)
    if form == "pair":
        environment = qutip.DrudeLorentzEnvironment(T=1.0, lam=0.05, gamma=1.0)
        bath = (environment.approximate("pade", Nk=2), qutip.sigmaz())
    else:
        bath = qutip.solver.heom.UnderDampedBath(qutip.sigmaz(), 0.3, 1.0, 1.5, T=1.0, Nk=1)
    options = {"progress_bar": False, "atol": 1e-10, "rtol": 1e-8}

    theirs = HEOMSolver(H, bath, max_depth=9, options=options).run(rho0, times)
    ours = tj.solve(tj.Model(H, baths=bath), rho0, tj.Grid(np.pi / 8, 8), 80)

    assert (
        trace_distance(ours.states, [state.full() for state in theirs.states]) <= ours.error <= 1e-4
    )


def test_an_undamped_exponent_is_a_mode_in_its_vacuum():
    levels, lower = 12, np.diag(np.sqrt(np.arange(1, 12)), 1)
    H = np.kron(X / 2, np.eye(levels)) + np.kron(np.eye(2), 2 * lower.T @ lower)
    values, vectors = np.linalg.eigh(H + 0.2 * np.kron(Z, lower + lower.T))
    kets = (vectors * np.exp(-0.25j * np.arange(21)[:, None, None] * values)) @ vectors[0].conj()
    kets = kets.reshape(21, 2, levels)
    model = tj.Model(X / 2, baths=tj.Bath.from_exponents(Z, [0.2**2], [2j]))
    result = tj.solve(model, UP, tj.Grid(0.25), 20)
    assert trace_distance(result.states, kets @ kets.conj().swapaxes(1, 2)) <= result.error <= 1e-4


@pytest.mark.parametrize(("levels", "coupling"), [slow(3, Z), slow(7, Y)])
def test_a_cavity_beside_a_bath(levels, coupling):
    """Each size and kind of coupling takes another way of applying the superoperators."""
    lower = np.kron(np.eye(2), np.diag(np.sqrt(np.arange(1, levels)), 1))
    on_system = lambda matrix: np.kron(matrix, np.eye(levels))
    H = on_system(X / 2) + lower.T @ lower + 0.3 * on_system(Y) @ (lower + lower.T)
    rho0 = np.kron(UP, np.diag(np.eye(levels)[0]))
    environment = qutip.DrudeLorentzEnvironment(1.0, 0.03, 1.0).approximate("pade", Nk=1)
    model = tj.Model(H, [0.7 * lower], dims=(2, levels), baths=(environment, coupling), depth=3)
    result = tj.exact(model, rho0, tj.Grid(0.5), 8, tol=0.1, accuracy=1e-9)
    baths = [(environment, on_system(coupling), 0)]
    joint = heom(qutip.Qobj(H), baths, rho0, np.asarray(result.times), 3, [0.7 * lower])
    truth = joint.reshape(-1, 2, levels, 2, levels).trace(axis1=2, axis2=4)
    assert trace_distance(result.states, truth) < 1e-6


def test_fixed_sizes_report_their_error_and_are_not_ok():
    density, grid = drude(0.1, 0.5), tj.Grid(0.25)
    for terms, depth, share in (None, 3, "hierarchy"), (1, 10, "fit"):
        model = tj.Model(0 * Z, baths=tj.Bath(Z, density, 0.5, terms=terms), depth=depth)
        result = tj.solve(model, PLUS, grid, 20, throw=False)
        true = trace_distance(result.states, dephased(density, 0.5, result.times))
        assert 1e-4 < true <= result.error < 1.2 * getattr(result.shares, share)
        assert result.status == tj.Status.TOLERANCE_NOT_MET and result.plan.hierarchy.depth == depth
        with pytest.raises(tj.TTMError, match="`terms`" if terms else "`depth`"):
            tj.solve(model, PLUS, grid, 20)


def test_an_unstable_hierarchy_is_refused():
    bath = tj.Bath.from_exponents(Z, [0.5 - 3j], [0.2])  # far too little noise for its response
    model = tj.Model(X, baths=bath, depth=3)
    with pytest.raises(tj.TTMError, match="unstable"):
        tj.solve(model, UP, tj.Grid(0.25), 4000)
    assert tj.exact(model, UP, tj.Grid(0.25), 200, throw=False).status != tj.Status.OK


def test_a_bath_of_no_strength_has_no_effect():
    result = tj.solve(tj.Model(X, baths=tj.Bath(Z, DrudeLorentz(0, 1), 1)), UP, tj.Grid(0.25), 20)
    np.testing.assert_allclose(result.states[:, 0, 0], np.cos(result.times) ** 2, atol=1e-6)


def test_units_do_not_matter():
    def states(unit):
        bath = tj.Bath(Z, DrudeLorentz(0.05 * unit, unit), unit)
        return tj.solve(tj.Model(unit * X, baths=bath), UP, tj.Grid(0.25 / unit), 20).states

    assert max(trace_distance(states(1.0), states(unit)) for unit in (1e-9, 1e13)) < 1e-6


def test_maps_on_growing_steps_are_fitted_for_the_longest():
    times = np.append(0, np.geomspace(0.02, 30, 7))
    model = tj.Model(0 * Z, baths=tj.Bath(Z, tj.densities.Ohmic(0.01, 2.0, 1), 0.0))
    maps = tj.dynamical_maps(model, None, tj.Grid.from_times(times), 1)
    states = (maps.array[:, 0] @ PLUS.ravel()).reshape(-1, 2, 2)
    assert trace_distance(states, dephased(ohmic(0.01, 2.0), 0.0, np.diff(times))) < 1e-4
