"""Correlation functions and spectra of a model, against QuTiP and plain resolvents."""

import warnings

import jax
import numpy as np
import pytest
import qutip as qt

import ttmjax as tj

LOWER, ONE = np.array([[0, 1.0], [0, 0]]), np.eye(2)
X, Z = LOWER + LOWER.T, np.diag([1.0, -1])
GRID, OMEGA = tj.Grid(0.5), np.linspace(-8, 8, 33) + 0.01
TIGHT = dict(atol=1e-13, rtol=1e-12)


def cavity(drive=1.5, levels=4):
    """A driven qubit in a lossy cavity."""
    s, a = np.kron(LOWER, np.eye(levels)), np.kron(ONE, qt.destroy(levels).full())
    return 0.3 * s.T @ s + 0.8 * (s.T @ a + a.T @ s) + drive * (s + s.T), [2 * a]


def model_of(equation):
    return tj.Model(*equation, dims=(2, len(equation[0]) // 2))


def as_qutip(equation, *operators):
    H, jumps = equation
    joint = [qt.Qobj(np.kron(operator, np.eye(len(H) // 2))) for operator in operators]
    return qt.Qobj(H), [qt.Qobj(jump) for jump in jumps], *joint


def equilibrium(equation, **options):
    size = len(equation[0])
    return tj.equilibrate(model_of(equation), np.eye(size)[0], GRID, **options)


def by_modes(equation, rho0, omega, a, b, broadening=0.0):
    """The spectrum as a sum of Lorentzians, and the weight of what never decays."""
    H, jumps, a, b = as_qutip(equation, a, b)
    rho0 = qt.steadystate(H, jumps).full() if rho0 is None else rho0
    rates, modes = np.linalg.eig(qt.liouvillian(H, jumps).full())
    weights = (a.full().ravel() @ modes) * np.linalg.solve(modes, (b.full() @ rho0).ravel("F"))
    moving = np.abs(rates) > 1e-12
    lines = weights[moving] / (broadening + 1j * omega[:, None] - rates[moving])
    return 2 * lines.sum(axis=1).real, weights[~moving].sum().real


@pytest.mark.parametrize("method", ["auto", "matrix_free"])
def test_a_driven_qubit_in_a_cavity_matches_qutip(method):
    equation, options = cavity(), dict(grid=GRID, method=method, full_output=True)
    model, state = model_of(equation), equilibrium(equation, method=method)
    H, jumps, s = as_qutip(equation, LOWER)
    steady = qt.steadystate(H, jumps)
    for (a, b), pair in (((LOWER.T, LOWER), (s.dag(), s)), ((LOWER, LOWER.T), (s, s.dag()))):
        found = tj.spectrum(model, state, OMEGA, a, b, **options)
        expected = qt.spectrum(H, OMEGA, jumps, *pair, solver="solve")
        assert (np.abs(found.values - expected) <= found.error + 1e-12).all()
        assert found.error.max() <= 1e-6 * expected.max()
        assert found.coherent_frequencies.tolist() == [0]
        np.testing.assert_allclose(
            found.coherent_weights, abs(qt.expect(s, steady)) ** 2, atol=1e-8
        )

    found = tj.correlation(model, state, 40, LOWER.T @ LOWER, LOWER, c=LOWER.T, **options)
    expected = qt.correlation_3op_1t(
        H, steady, 0.5 * np.arange(41), jumps, s.dag(), s.dag() * s, s, options=TIGHT
    )
    assert np.abs(found.values - expected).max() <= found.error + 2e-11
    assert found.error <= 1e-6 * np.abs(expected).max()


def test_any_joint_start_and_any_three_operators():
    rng = np.random.default_rng(3)
    a, b, c = rng.normal(size=(3, 2, 2)) + 1j * rng.normal(size=(3, 2, 2))
    equation, rho0 = cavity(), qt.rand_dm(8, seed=1).full()
    H, jumps, qa, qb, qc = as_qutip(equation, a, b, c)
    expected = qt.correlation_3op_1t(
        H, qt.Qobj(rho0), 1.5 * np.arange(14), jumps, qc, qa, qb, options=TIGHT
    )
    found = tj.correlation(model_of(equation), rho0, 40, a, b, c=c, grid=GRID, save_every=3)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    found = tj.spectrum(model_of(equation), rho0, OMEGA, a, b, grid=GRID, broadening=0.3)
    np.testing.assert_allclose(found, by_modes(equation, rho0, OMEGA, a, b, 0.3)[0], atol=1e-7)


def test_a_faint_spectrum_is_right_in_proportion():
    equation = cavity(drive=0.03)
    state = equilibrium(equation, method="matrix_free")
    found = tj.spectrum(
        model_of(equation), state, OMEGA, LOWER.T, LOWER, grid=GRID, tol=1e-4, full_output=True
    )
    expected = by_modes(equation, None, OMEGA, LOWER.T, LOWER)[0]
    assert expected.max() < 1e-3
    assert np.abs(found.values - expected).max() <= found.error.max() <= 1e-4 * expected.max()
    fainter = cavity(drive=1e-3)
    with pytest.warns(RuntimeWarning, match="faint"):
        tj.spectrum(model_of(fainter), equilibrium(fainter), OMEGA, LOWER.T, LOWER, grid=GRID)


def blinking(rate):
    """A fluctuator shifts the qubit a little, which makes a weak, narrow line."""
    H = 0.6 * np.kron(X, ONE) + 0.02 * np.kron(Z, Z) + 0.3 * np.kron(Z, ONE)
    return H, [np.kron(LOWER, ONE), rate**0.5 * np.kron(ONE, X), 0.1 * np.kron(ONE, Z)]


@pytest.mark.parametrize("method", ["auto", "matrix_free"])
def test_a_weak_narrow_line_is_not_taken_for_the_coherent_peak(method):
    equation, omega = blinking(1e-5), np.concatenate([OMEGA[:28], [0, 1e-5, 1e-4, 1e-3, 1e-2]])
    state = equilibrium(equation, method=method)
    found = tj.spectrum(
        model_of(equation), state, omega, LOWER.T, LOWER, grid=GRID, tol=1e-4, method=method,
        full_output=True,
    )  # fmt: skip
    expected, weight = by_modes(equation, None, omega, LOWER.T, LOWER)
    assert expected[28] > 3 * expected[:28].max()
    assert (np.abs(found.values - expected) <= found.error).all()
    assert abs(found.coherent_weights[0] - weight) < 1e-8


def test_a_conserved_quantity_adds_to_the_coherent_peak():
    equation, rho0 = blinking(0.0), np.kron(ONE / 2, np.diag([0.3, 0.7]))
    state = tj.equilibrate(model_of(equation), rho0, GRID)
    omega = OMEGA - 0.01
    found = tj.spectrum(
        model_of(equation), state, omega, LOWER.T, LOWER, grid=GRID, full_output=True
    )
    expected, weight = by_modes(equation, np.asarray(state.matrix), omega, LOWER.T, LOWER)
    assert (np.abs(found.values - expected) <= found.error).all()
    assert abs(found.coherent_weights[0] - weight) < 1e-10


def test_an_undamped_line_needs_a_broadening():
    equation = np.kron(Z, ONE) + 0.4 * np.kron(X, X), []
    model, rho0 = model_of(equation), np.diag([0.1, 0.2, 0.3, 0.4])
    with pytest.raises(tj.TTMError, match="broadening"):
        tj.spectrum(model, rho0, OMEGA, LOWER.T, LOWER, grid=GRID)
    for method in ("auto", "matrix_free"):
        found = tj.spectrum(
            model, rho0, OMEGA, LOWER.T, LOWER, grid=GRID, broadening=0.05, method=method
        )
        expected = by_modes(equation, rho0, OMEGA, LOWER.T, LOWER, 0.05)[0]
        np.testing.assert_allclose(found, expected, atol=1e-6 * expected.max())


def by_harmonics(H0, H1, frequency, jumps, a, b, omega, harmonics=12):
    """The phase-averaged spectrum of `H0 + cos(Ωt) H1`, its peaks, and C(t), in Floquet space."""
    d, orders = len(H0), np.arange(-harmonics, harmonics + 1)
    static = qt.liouvillian(qt.Qobj(H0), [qt.Qobj(jump) for jump in jumps]).full()
    neighbours = np.eye(len(orders), k=1) + np.eye(len(orders), k=-1)
    floquet = np.kron(np.eye(len(orders)), static) - 1j * frequency * np.diag(orders.repeat(d * d))
    floquet += np.kron(neighbours, qt.liouvillian(qt.Qobj(H1)).full() / 2)
    trace, row = np.kron(orders == 0, np.eye(d).ravel()), np.kron(orders == 0, a.ravel())
    cycle = np.linalg.solve(floquet + np.outer(trace, trace), trace).reshape(len(orders), -1)
    kicked = cycle @ np.kron(np.eye(d), b).T
    traces = kicked @ np.eye(d).ravel()
    limit = np.stack([np.convolve(traces, column, "same") for column in cycle.T], axis=1)
    rates, modes = np.linalg.eig(floquet)
    weights = lambda start: (row @ modes) * np.linalg.solve(modes, start.ravel())
    lines = weights(kicked - limit) / (1j * omega[:, None] - rates)
    peaks = dict(zip(orders, (cycle @ a.ravel() * traces[::-1]).real, strict=True))
    return 2 * lines.sum(axis=1).real, peaks, lambda t: np.exp(t[:, None] * rates) @ weights(kicked)


@pytest.mark.parametrize(
    "grid, method",
    [
        (tj.Grid(np.pi / 4, 4), "auto"),
        (tj.Grid(2 * np.pi, t0=0.3), "matrix_free"),
    ],
)
@pytest.mark.slow
def test_a_limit_cycle_is_averaged_over_all_phases_whatever_the_grid(grid, method):
    H0 = 0.5 * np.kron(Z, ONE) + 0.7 * np.kron(ONE, Z) + 0.5 * np.kron(X, X)
    H1, jumps, s = 0.8 * np.kron(X, ONE), [np.kron(ONE, LOWER)], np.kron(LOWER, ONE)
    expected, peaks, function = by_harmonics(H0, H1, 2.0, jumps, s.T, s, OMEGA)
    model = tj.Model([H0, (H1, tj.Cosine(1.0, 2.0))], jumps, dims=(2, 2))
    state, options = tj.equilibrate(model, np.eye(4) / 4, grid), dict(grid=grid, method=method)
    found = tj.spectrum(model, state, OMEGA, LOWER.T, LOWER, full_output=True, **options)
    assert (np.abs(found.values - expected) <= found.error).all()
    assert found.error.max() <= 1e-6
    for order in (-3, -1, 0, 1, 3):
        at = np.isclose(found.coherent_frequencies, 2.0 * order)
        assert abs(found.coherent_weights[at].item() - peaks[order]) < 1e-8
    found = tj.correlation(model, state, 9, LOWER.T, LOWER, average=True, **options)
    np.testing.assert_allclose(found, function(grid.dt * np.arange(10)), atol=1e-7)
    with pytest.raises(tj.TTMError, match="limit cycle"):
        tj.correlation(model, np.eye(4) / 4, 9, LOWER.T, LOWER, average=True, **options)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_spectrum_that_is_not_averaged_by_default_says_so():
    model, rho0 = tj.models.two_qubits()
    grid = tj.Grid(np.pi / 5, period=5)
    state, later = tj.equilibrate(model, rho0, grid), tj.Grid(np.pi / 5, period=5, transient=5)
    with pytest.raises(RuntimeWarning, match="not from ttmjax.equilibrate"):
        tj.spectrum(model, state.matrix, OMEGA, LOWER.T, LOWER, grid=grid)
    with pytest.raises(RuntimeWarning, match="has a transient"):
        tj.spectrum(model, state, OMEGA, LOWER.T, LOWER, grid=later)


@pytest.mark.parametrize(
    "method", ["auto", pytest.param("matrix_free", marks=pytest.mark.exhaustive)]
)
@pytest.mark.slow
def test_plans_give_the_derivative_of_a_spectrum(method):
    def equation(drive):
        H, jumps = cavity(0.0, levels=2)
        return H + drive * np.kron(X, ONE), jumps

    model, omega = model_of(equation(1.5)), np.array([0.0, 1.0, 3.0])
    state = equilibrium(equation(1.5), method=method)
    first = tj.spectrum(
        model, state, omega, LOWER.T, LOWER, grid=GRID, method=method, full_output=True
    )

    def spectrum(drive):
        model = model_of(equation(drive))
        found = tj.equilibrate(model, np.eye(4)[0], GRID, plan=state.plan)
        return tj.spectrum(model, found, omega, LOWER.T, LOWER, grid=GRID, plan=first.plan).sum()

    expected = lambda drive: by_modes(equation(drive), None, omega, LOWER.T, LOWER)[0].sum()
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(spectrum)))(np.array([1.2, 40.0]))
    assert abs(values[0] - expected(1.2)) < 1e-7
    assert abs(slopes[0] - (expected(1.2 + 1e-5) - expected(1.2 - 1e-5)) / 2e-5) < 1e-6
    assert np.isnan(values[1]) and np.isnan(slopes[1])  # too fast for the plan's step


def test_tensors_warn_where_the_start_is_evidently_not_a_product():
    model, vacuum = model_of(cavity()), np.diag([1, 0, 0, 0])
    tensors = tj.model_tensors(model, vacuum, tj.Grid(0.25), 64)
    steady = tj.steady_state(tensors)[0]
    with pytest.warns(RuntimeWarning, match="steady state.*equilibrate"):
        tj.spectrum(tensors, steady, OMEGA, LOWER.T, LOWER)
    with pytest.warns(RuntimeWarning, match="steady state.*equilibrate"):
        tj.correlation(tensors=tensors, rho0=steady, steps=8, a=X, b=LOWER)
    with pytest.warns(RuntimeWarning, match="power spectrum falls.*equilibrate"):
        tj.spectrum(tensors, np.array([1, 1j]) / 2**0.5, OMEGA, LOWER.T, LOWER)
    undriven = tj.model_tensors(model_of(cavity(drive=0)), vacuum, tj.Grid(0.25), 64)
    with warnings.catch_warnings(action="error"):
        tj.spectrum(undriven, np.diag([1, 0]), OMEGA, LOWER, LOWER.T)
        tj.correlation(tensors, np.diag([0, 1]), 8, LOWER.T, LOWER)


def test_bad_input_is_refused_by_name():
    equation = cavity()
    model, state = model_of(equation), equilibrium(equation)
    maps = tj.Maps.from_pauli_transfer([np.diag([1, 0.9, 0.9, 1])], GRID)
    spectrum = lambda omega=OMEGA, a=LOWER.T, **k: tj.spectrum(model, state, omega, a, LOWER, **k)
    cases = {
        "pass grid=": spectrum,
        "part of the system": lambda: spectrum(a=np.eye(8), grid=GRID),
        "must be real": lambda: spectrum(1j * OMEGA, grid=GRID),
        "units": lambda: spectrum(1e9 * OMEGA, grid=GRID),
        "negative": lambda: spectrum(broadening=-1, grid=GRID),
        "not made by spectrum": lambda: spectrum(plan=state.plan, grid=GRID),
        "chooses sizes": lambda: jax.jit(lambda: spectrum(grid=GRID))(),
        "only with a Model": lambda: tj.correlation(maps, ONE / 2, 4, X, X, c=X),
    }
    for cause, call in cases.items():
        with pytest.raises(tj.TTMError, match=cause):
            call()
