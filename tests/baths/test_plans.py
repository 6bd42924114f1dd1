"""Plans with baths: derivatives, batches, storage, and the other entry points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bath_answers import PLUS, UP, X, Z, decoherence, dephased, drude, trace_distance

import ttmjax as tj

GRID, STEPS = tj.Grid(0.25), 20
POINT = np.array([0.04, 0.5, 0.5, 1.0, 0.3])  # strength, cut-off, temperature, coupling, energy


def dephasing(parameters):
    strength, cutoff, temperature, coupling, energy = parameters
    density = lambda w: 2 * strength * cutoff * w / (cutoff**2 + w**2)
    return tj.Model(energy * Z, baths=tj.Bath(coupling * Z, density, temperature))


def coherence(parameters, t=STEPS * 0.25):
    strength, cutoff, temperature, coupling, energy = parameters
    decay = coupling**2 * decoherence(drude(strength, cutoff), temperature, t)
    return np.exp(-decay) * np.cos(2 * energy * t) / 2


@pytest.fixture(scope="module")
def solved():
    return tj.solve(dephasing(POINT), PLUS, GRID, STEPS)


def test_a_plan_repeats_its_run_and_survives_storage(solved, tmp_path):
    tj.save(tmp_path / "run.h5", solved)
    loaded = tj.load(tmp_path / "run.h5")
    assert loaded.plan == solved.plan and hash(loaded.plan) == hash(solved.plan)
    assert loaded.shares == solved.shares and len(repr(loaded.plan)) < 200
    again = tj.solve(dephasing(POINT), PLUS, GRID, STEPS, plan=loaded.plan)
    assert trace_distance(again.states, solved.states) < 1e-8 and again.status == tj.Status.OK
    assert float(again.error) == pytest.approx(float(solved.error), rel=0.2)


def test_derivatives_match_the_closed_form(solved):
    run = lambda parameters: tj.solve(dephasing(parameters), PLUS, GRID, STEPS, plan=solved.plan)
    found = jax.grad(lambda parameters: run(parameters).states[-1, 0, 1].real)(POINT)
    known = [(coherence(POINT + h) - coherence(POINT - h)) / 2e-4 for h in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(found, known, rtol=1e-3)


def test_the_derivative_by_a_strength_that_is_zero():
    rate, times = np.array([0.1 + 8j]), np.arange(5.0)
    model = lambda x: tj.Model(Z / 20, baths=tj.Bath.from_exponents(Z, x * np.ones(1), rate))
    run = lambda x, **sizes: tj.solve(model(x), PLUS, tj.Grid(1.0), 4, **sizes)
    plan = run(0.1).plan
    found = jax.jacfwd(lambda x: run(x, plan=plan).states[:, 0, 1].real)(0.0)
    known = -2 * np.cos(times / 10) * ((np.expm1(-rate * times) + rate * times) / rate**2).real
    np.testing.assert_allclose(found, known, rtol=1e-5)


@pytest.mark.slow
def test_derivatives_through_the_projector_match_differences():
    def model(x):
        bath = tj.Bath(Z + x[3] * X, tj.densities.Ohmic(x[0], x[1]), x[2])
        return tj.Model([Z / 2, (X, tj.Cosine(x[4], 2.0))], baths=bath)

    point, grid = np.array([0.01, 2.0, 0.5, 0.3, 0.5]), tj.Grid(np.pi / 4, 4)
    plan = tj.solve(model(point), UP, grid, 2000, tol=1e-3).plan
    value = lambda x, **sizes: tj.solve(model(x), UP, grid, 2000, **sizes).states[-1, 0, 0].real
    direction = point * np.array([1, -1, 1, 1, -1])
    ahead, behind = (value(point + h * direction, tol=1e-5) for h in (0.02, -0.02))
    found = jax.grad(value)(point, plan=plan) @ direction
    assert plan.rank > 0 and float(found) == pytest.approx(float(ahead - behind) / 0.04, rel=1e-2)


@pytest.mark.slow
def test_a_sweep_gives_each_temperature_its_error(solved):
    temperatures = np.concatenate([[-1.0, 0.0], np.geomspace(0.05, 5, 254)])

    def run(temperature):
        parameters = jnp.asarray(POINT).at[2].set(temperature).at[4].set(0)
        return tj.solve(dephasing(parameters), PLUS, GRID, STEPS, plan=solved.plan)

    results = tj.sweep(run, temperatures, progress=False)
    assert results.status[0] == tj.Status.INVALID_INPUT and len(set(results.error.tolist())) > 200
    np.testing.assert_array_equal(results.status[1:] == 0, results.error[1:] <= 1e-4)
    assert 20 < np.count_nonzero(results.status == 0) < 250
    for k in range(1, 256, 14):
        truth = dephased(drude(*POINT[:2]), temperatures[k], results.times[k, ::4])
        assert trace_distance(results.states[k, ::4], truth) <= results.error[k]


def test_an_enlarged_plan_reaches_a_stronger_bath(solved):
    model = dephasing(POINT * [2, 1, 1, 1, 0])
    with pytest.raises(tj.TTMError, match="enlarged"):
        tj.solve(model, PLUS, GRID, STEPS, plan=solved.plan)
    result = tj.solve(model, PLUS, GRID, STEPS, plan=solved.plan.enlarged(8))
    truth = dephased(drude(0.08, 0.5), 0.5, result.times)
    assert trace_distance(result.states, truth) <= result.error


def test_a_plan_refuses_other_baths(solved):
    model = tj.Model(X, baths=tj.Bath.from_exponents(Z, [0.1], [1.0]))
    with pytest.raises(tj.TTMError, match="differ from the model's"):
        tj.solve(model, UP, GRID, STEPS, plan=solved.plan)


@pytest.mark.slow
def test_each_exponent_has_its_own_derivative():
    amplitudes, rates = np.array([0.02, 0.01j]), np.array([0.5 + 1j, 0.5 - 1j])
    model = lambda rates: tj.Model(0 * Z, baths=tj.Bath.from_exponents(Z, amplitudes, rates))
    plan = tj.solve(model(rates), PLUS, GRID, STEPS).plan

    def known(rates):
        shape = amplitudes / rates**2 * (jnp.exp(-5 * rates) - 1 + 5 * rates)
        return jnp.exp(-4 * shape.sum().real) / 2

    ours = lambda rates: tj.solve(model(rates), PLUS, GRID, STEPS, plan=plan).states[-1, 0, 1].real
    np.testing.assert_allclose(jax.grad(ours)(rates), jax.grad(known)(rates), rtol=1e-3)


def test_a_planned_run_lowers_for_cuda_without_the_host(solved):
    run = lambda x: tj.solve(dephasing(x), PLUS, GRID, STEPS, plan=solved.plan).states[-1]
    text = jax.jit(run).trace(POINT).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "hybrid" not in text and "lapack" not in text


MODEL = lambda: tj.Model(0 * Z, baths=tj.Bath.from_exponents(Z, [0.04 - 0.02j], [1.0]))
FACTORS = np.exp(-0.16 * (np.exp(-0.25 * np.arange(9)) - 1 + 0.25 * np.arange(9)))
STATES = np.eye(2) / 2 + FACTORS[:, None, None] * X / 2
ROUTES = {
    "exact": lambda **k: tj.exact(MODEL(), PLUS, GRID, 8, **k).states,
    "maps": lambda **k: (
        tj.propagate(
            tj.transfer_tensors(tj.dynamical_maps(MODEL(), None, GRID, 8, **k)), PLUS, 8
        ).states
    ),
    "tensors": lambda **k: (
        tj.propagate(tj.model_tensors(MODEL(), None, GRID, 8, **k), PLUS, 8).states
    ),
    "memory": lambda **k: tj.solve(MODEL(), PLUS, GRID, 8, memory=8, **k).states,
    "superchannel": lambda **k: tj.superchannel(MODEL(), UP, GRID, 8, **k)((X + Z) / 2**0.5),
    "tomography": lambda **k: (
        tj.propagate(
            tj.transfer_tensors(tj.simulate_tomography(MODEL(), UP, GRID, 8, **k).maps), PLUS, 8
        ).states
    ),
}


@pytest.mark.parametrize(
    "route", ["exact", "maps", *(pytest.param(r, marks=pytest.mark.slow) for r in list(ROUTES)[2:])]
)
def test_other_entry_points_converge_or_take_a_plan(route):
    plan = tj.exact(MODEL(), PLUS, GRID, 8).plan
    for sizes in {}, {"plan": plan.enlarged()}:
        assert trace_distance(ROUTES[route](**sizes), STATES) < 1e-4


def test_maps_on_too_small_a_hierarchy_are_not_ok():
    plan = tj.exact(MODEL(), PLUS, GRID, 8).plan
    strong = tj.Model(0 * Z, baths=tj.Bath.from_exponents(Z, [2.0], [1.0]))
    maps = tj.dynamical_maps(strong, None, GRID, 8, plan=plan, throw=False)
    assert maps.status == tj.Status.TOLERANCE_NOT_MET


@pytest.mark.slow
def test_exact_kernels():
    """With no lag the kernel is -4 C(0) on a coherence, and its equation gives the states."""
    model = tj.Model(0 * Z, baths=tj.Bath(Z, tj.densities.Ohmic(0.02, 2.0), 0))
    kernel = tj.exact_kernel(model, None, np.array([0.0, 0.5]), 0.0)
    assert complex(kernel[0, 1, 1]) == pytest.approx(-4 * 0.02 * 2.0**2 / np.pi, rel=1e-3)
    equation = tj.exact_master_equation(MODEL(), None, tj.Grid(0.025), 80, rho0=PLUS)
    assert trace_distance(equation.solve(80).states[::10], STATES) < 2e-4
    with pytest.warns(UserWarning, match="C.0. = ∞"):
        equation = tj.exact_master_equation(dephasing(POINT), None, tj.Grid(0.025), 80, rho0=PLUS)
    assert float(equation.solve(80).states[-1, 0, 1].real) == pytest.approx(
        coherence(POINT, 2.0), abs=2e-3
    )


def test_the_plot_shows_the_bath_and_its_fit(solved):
    left, right = tj.plot.bath(dephasing(POINT), solved.plan)
    (w, density), (_, fitted) = (line.get_data() for line in left.lines)
    np.testing.assert_allclose(density, drude(*POINT[:2])(w))
    np.testing.assert_allclose(fitted, density, atol=1e-2 * density.max())
    (t, imaginary), (_, fitted) = (line.get_data() for line in right.lines[1::2])
    for values in imaginary, fitted:
        np.testing.assert_allclose(values, -0.04 * 0.5 * np.exp(-0.5 * t), atol=2e-4)
