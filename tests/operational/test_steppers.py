"""Every way of running the recursion gives the states of a plain loop."""

import dataclasses
import functools

import heom_maps
import jax
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose

import ttmjax as tj
from ttmjax._core.basis import from_coordinates, to_coordinates
from ttmjax._operational.propagation import steppers
from ttmjax._operational.propagation.leaping import leap_to_saves
from ttmjax._operational.tensors import recursion
from ttmjax._operational.tensors.tensors import real_tensors

STEPS = 1500


def wrap(data, grid):
    return tj.Maps.from_superoperators(data, grid, stacking="column")


def finite(d, period, length):
    rng = np.random.default_rng(d + period)
    steps = plain.random_propagators(rng, d, 2, period, damping=2.0)
    return wrap(plain.maps(steps, np.eye(2) / 2, d, length), tj.Grid(0.5, period))


@functools.cache
def fmo():
    return heom_maps.fmo(3, 6, 4000)


def drawn(seed):
    sample = heom_maps.measured(seed, *heom_maps.drawn_run(seed, 100))
    return wrap(sample.known, tj.Grid(sample.dt))


MAPS = {
    "qubit": lambda: finite(2, 1, 8),
    "qubit, periodic": lambda: finite(2, 3, 12),
    "qubit, HEOM": lambda: drawn(36),
    "qubit, noisy HEOM": lambda: drawn(18),
    "qutrit, periodic": lambda: finite(3, 2, 12),
    "qutrit, HEOM": lambda: wrap(fmo()[:80], tj.Grid(0.01)),
    "seven levels": lambda: finite(7, 1, 12),
    "seven levels, periodic": lambda: finite(7, 2, 10),
}
QUICK = [("qubit, periodic", False), ("qubit, HEOM", True), ("qubit, periodic", True)]
CASES = [
    pytest.param(name, fitted, marks=() if (name, fitted) in QUICK else pytest.mark.slow)
    for name in MAPS
    for fitted in (False, True)
]


def loop(tensors, state, steps):
    """One product of all the tensors with the latest states in each step."""
    array, (period, memory, n, _) = np.asarray(tensors.array), tensors.array.shape
    lags = np.arange(memory, 0, -1)
    weights = [np.hstack(array[(phase - lags) % period, lags - 1]) for phase in range(period)]
    known = [plain.vec(state)]
    known += [] if tensors.opening is None else list(tensors.opening @ known[0])
    vectors = np.zeros((memory + steps + 1, n), complex)
    vectors[memory : memory + len(known)] = known
    for step in range(len(known), steps + 1):
        vectors[memory + step] = weights[step % period] @ vectors[step : memory + step].ravel()
    return vectors[memory:].reshape(-1, *state.shape).swapaxes(1, 2)


@functools.cache
def case(name, fitted):
    maps = MAPS[name]()
    tensors = tj.fit_tensors(maps) if fitted else tj.transfer_tensors(maps)
    assert fitted == (tensors.opening is not None)
    state = plain.random_state(np.random.default_rng(0), maps.dimension)
    return tensors, state, loop(tensors, state, 20_000)


@pytest.mark.parametrize("name, fitted", CASES)
def test_every_stepper(name, fitted):
    tensors, _, expected = case(name, fitted)
    grid, known = tensors.grid, 1 + (len(tensors.opening) if fitted else tensors.memory)
    variants = [steppers.scan_stepper, steppers.matrix_stepper, steppers.balanced_stepper]
    variants.append(steppers.fft_stepper)

    @jax.jit
    def runs(array):
        weights = recursion.as_weights(real_tensors(array))
        pending, _ = recursion.absorb(weights, grid, to_coordinates(expected[:known, None]).real)
        cycle, results = recursion.cycle_from(weights, grid, known), []
        for stepper in (variant(cycle, STEPS) for variant in variants):
            advance = lambda pending, _, stepper=stepper: stepper.advance(pending)
            _, states = jax.lax.scan(advance, pending, length=-(-STEPS // stepper.block))
            results.append(states.reshape(-1, states.shape[-1])[:STEPS])
        return results, leap_to_saves(pending, cycle, 5, 1001, 19)[:, 0]

    stepped, leapt = jax.tree.map(from_coordinates, jax.device_get(runs(tensors.array)))
    for states in stepped:
        assert_allclose(states, expected[known:][:STEPS], atol=1e-8, rtol=0)
    assert_allclose(leapt, expected[known + 5 :: 1001][:19], atol=1e-8, rtol=0)


@pytest.mark.parametrize("name, fitted", CASES)
def test_any_length_and_spacing_of_saves(name, fitted):
    tensors, state, expected = case(name, fitted)
    rng = np.random.default_rng(len(name) + fitted)
    for every in (1, int(rng.integers(2, 5000))):
        steps = int(rng.integers(5000, 20_000))
        states = tj.propagate(tensors, state, steps, save_every=every).states
        assert_allclose(states, expected[: steps + 1 : every], atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    "length", [80, *(pytest.param(n, marks=pytest.mark.slow) for n in (70, 90))]
)
def test_a_fit_of_fmo_maps_holds_for_long_times(length):
    true, site = fmo(), np.diag([1.0, 0, 0])
    tensors = tj.fit_tensors(wrap(true[:length], tj.Grid(0.01)))
    exact = np.array([site, *map(plain.unvec, true @ plain.vec(site))])
    assert plain.trace_distance(tj.propagate(tensors, site, 1000).states, exact[:1001]) < 2e-5
    assert plain.trace_distance(tj.steady_state(tensors), exact[-1]) < 2e-5
    assert tj.diagnose(tensors).stable


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_other_functions_of_a_fit_of_fmo_maps():
    true, site, a = fmo(), np.diag([1.0, 0, 0]), np.eye(3, k=1)
    tensors = tj.fit_tensors(wrap(true[:80], tj.Grid(0.01)))
    kicked = a.T @ site
    exact = np.array(
        [np.trace(a @ x) for x in (kicked, *map(plain.unvec, true @ plain.vec(kicked)))]
    )
    assert_allclose(tj.correlation(tensors, site, 4000, a, a.T), exact, atol=1e-5)
    frequencies, times = np.array([-30.0, 0, 5, 40]), 0.01 * np.arange(4001)
    summed = 2 * np.trapezoid(np.exp(-1j * np.outer(frequencies, times)) * exact, times).real
    assert_allclose(tj.spectrum(tensors, site, frequencies, a, a.T), summed, atol=1e-5)
    last = tj.propagate(tensors, site, 10**9, save_every=10**9).states[-1]
    assert_allclose(last, loop(tensors, site, 6000)[-1], atol=1e-8, rtol=0)


def test_a_fit_that_is_not_marked_as_one_runs_rightly_in_a_batch():
    tensors, _, expected = case("qubit, HEOM", True)
    bare = dataclasses.replace(tensors, fit=None, opening=None, keeps_trace=None)
    run = lambda array: tj.propagate(dataclasses.replace(bare, array=array), expected[:13], 5000)
    states = jax.vmap(run)(np.stack([bare.array] * 2)).states
    assert_allclose(states[1], expected[:5001], atol=1e-8, rtol=0)


def test_tensors_that_outgrow_rounding_give_the_maps_states_or_a_fault():
    # A driven qubit's maps from one start, read as stationary: the tensors reach 1e15.
    generator = lambda t: plain.liouvillian(12 * np.cos(10 * t) * plain.Z - plain.X, [plain.Z / 3])
    steps = [plain.propagator(generator, k / 8, (k + 1) / 8) for k in range(100)]
    maps = np.array([functools.reduce(np.matmul, steps[k::-1]) for k in range(100)])
    tensors, up = tj.transfer_tensors(wrap(maps, tj.Grid(1 / 8))), np.diag([1.0, 0])
    assert abs(tensors.array).max() > 1e12
    exact = np.array([up, *map(plain.unvec, maps @ plain.vec(up))])
    assert_allclose(tj.propagate(tensors, up, 30).states, exact[:31], atol=1e-8)
    with pytest.raises(tj.TTMError, match="driven process"):
        tj.propagate(tensors, up, 80)
