"""Correlations at many times, against matrix exponentials and the cumulant expansion."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from plain import X, Z
from scipy.special import loggamma

import ttmjax as tj
from ttmjax._workflows.multitime import itinerary

LOWER, ONE = np.array([[0, 1.0], [0, 0]]), np.eye(2)
RNG = np.random.default_rng(0)
H0, H1, JUMP = plain.random_hermitian(RNG, 4), plain.random_hermitian(RNG, 4), np.kron(ONE, LOWER)
RHO, A, B, C = plain.random_state(RNG, 4), *(plain.random_matrix(RNG, 2) for _ in range(3))
OPERATIONS = [(B, C), [(C, ONE), (-ONE, C)], (B, B.conj().T)]
PULSE = lambda t: 3 * np.exp(-((t - 1.2) ** 2) / (2 * 0.15**2))
# Each kind of time dependence: its coefficient for us and for SciPy, and its grid.
KINDS = {
    "constant": (1.0, lambda t: 1.0, tj.Grid(0.4)),
    "periodic": (tj.Cosine(1.0, 2.0), lambda t: np.cos(2 * t), tj.Grid(np.pi / 3, 3, t0=0.3)),
    "pulse": (tj.Pulse(3.0, center=1.2, width=0.15), PULSE, tj.Grid(0.4, 2, transient=6)),
    "uneven": (
        tj.Cosine(1.0, 2.0),
        lambda t: np.cos(2 * t),
        tj.Grid.from_times(np.linspace(0, 2, 24) ** 2),
    ),
}


def step_matrices(generator, grid):
    times = np.asarray(grid.time(np.arange(grid.starts + 1)))
    return [plain.propagator(generator, *span) for span in itertools.pairwise(times)]


def plainly(steps, transient, rho, waits, operations, a):
    """Every value on its own, from the matrices of the steps."""
    one, period = np.eye(len(rho) // len(a)), len(steps) - transient
    cycle = np.linalg.multi_dot([np.eye(len(steps[0])), *steps[transient:][::-1]])

    def value(lengths):
        state, now = rho, 0
        for length, operation in zip(lengths, [*operations, (a, np.eye(len(a)))], strict=True):
            vector, end = plain.vec(state), now + int(length)
            while now < end:
                start = plain.fold(now, len(steps), transient)
                cycles = (end - now) // period * (start == transient)
                matrix = np.linalg.matrix_power(cycle, cycles) if cycles else steps[start]
                vector, now = matrix @ vector, now + (cycles * period or 1)
            pairs = operation if isinstance(operation, list) else [operation]
            state = sum(np.kron(x, one) @ plain.unvec(vector) @ np.kron(y, one) for x, y in pairs)
        return np.trace(state)

    values = [value(lengths) for lengths in itertools.product(*map(np.atleast_1d, waits))]
    return np.reshape(values, sum(map(np.shape, waits), ()))


def case(kind):
    coefficient, function, grid = KINDS[kind]
    generator = lambda t: plain.liouvillian(H0 + function(t) * H1, [JUMP])
    model = tj.Model([H0, (H1, coefficient)], [JUMP], dims=(2, 2))
    return model, grid, step_matrices(generator, grid)


def assert_matches(found, expected, within=1e-8):
    assert found.values.shape == expected.shape and found.status == 0
    assert abs(found.values - expected).max() <= min(within, found.error + 1e-11)


WAITS = {
    2: [np.arange(9), np.array([7, 0, 3, 3, 12])],
    3: [2, np.arange(0, 8, 2), np.arange(5)],
    4: [np.array([0, 1, 7]), np.array([4, 1]), 3, np.arange(7)],
}
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    "kind, times",
    [("pulse", 2), ("periodic", 3), ("constant", 4)]
    + [pytest.param(*pair, marks=SLOW) for pair in [("uneven", 2), ("pulse", 4), ("periodic", 4)]],
)
def test_matches_matrix_exponentials(kind, times):
    waits = WAITS[times]
    (model, grid, steps), operations = case(kind), OPERATIONS[: len(waits) - 1]
    found = tj.multitime(model, RHO, grid, waits, operations, A)
    assert_matches(found, plainly(steps, grid.transient, RHO, waits, operations, A))
    assert found.error < 1e-6 * abs(found.values).max()


@SLOW
@pytest.mark.parametrize("wait, backward", [(0, True), (1, False), (1, True)])
def test_the_runs_may_meet_anywhere(monkeypatch, wait, backward):
    (model, grid, steps), waits = (
        case("pulse"),
        [np.array([0, 3, 8]), np.arange(4), np.array([1, 6])],
    )
    meeting = lambda *_: itinerary.Meeting(100, backward, wait)
    monkeypatch.setitem(tj.multitime.__wrapped__.__globals__, "meeting_for", meeting)
    found = tj.multitime(model, RHO, grid, waits, OPERATIONS[:2], A)
    assert_matches(found, plainly(steps, grid.transient, RHO, waits, OPERATIONS[:2], A))


def test_steps_grow_with_the_sum_of_the_axes():
    def taken(grid, count):
        waits = [np.arange(count), np.arange(count)]
        pace = itinerary.Pace(grid, tj.Plan(1e-6, 0, 1, 0, 1e-9, False), 16)
        way = itinerary.itinerary_for(pace, waits, itinerary.meeting_for(grid, waits))
        legs = [*way.before, *(retreat.leg for retreat in way.after)]
        legs += [way.forward.leg] if way.forward else []
        legs += [way.backward.retreat.leg] if way.backward else []
        return sum(leg.last.sum() for leg in legs)

    assert taken(tj.Grid(1.0), 200) == 2 * 199
    assert taken(tj.Grid(1.0, period=5), 200) == 6 * 199
    assert taken(tj.Grid(1.0, transient=20), 200) == 2 * 199 + 20 * 21 // 2


def test_long_waits_in_a_small_space():
    (model, grid, steps), waits = (
        case("pulse"),
        [np.array([2, 5, 10**6 + 1]), np.array([1, 40, 3001])],
    )
    found = tj.multitime(model, RHO, grid, waits, OPERATIONS[:1], A)
    assert_matches(found, plainly(steps, grid.transient, RHO, waits, OPERATIONS[:1], A), 1e-7)


def slow_qubit(coupling, levels=6):
    """It decays through a mode, over thousands of steps."""
    s, a = np.kron(LOWER, np.eye(levels)), np.kron(ONE, np.diag(np.sqrt(np.arange(1, levels)), 1))
    return 0.01 * s.T @ s + coupling * (s.T @ a + a.T @ s) + 0.3 * (a + a.T), [a]


@SLOW
@pytest.mark.parametrize("tau", [np.array([3, 2500, 10**5 + 1]), np.arange(0, 9000, 61)], ids=len)
def test_long_waits_use_the_projector(tau):
    (H, jumps), grid, rho = slow_qubit(0.01), tj.Grid(0.5), np.diag(np.eye(12)[6])
    waits = [np.array([0, 700, 1301, 10**9]), tau]
    model, operations = tj.Model(H, jumps, dims=(2, 6)), [(LOWER, ONE)]
    found = tj.multitime(model, rho, grid, waits, operations, LOWER.T, method="matrix_free")
    steps = [plain.propagator(plain.liouvillian(H, jumps), 0, 0.5)]
    expected = plainly(steps, 0, rho, [np.minimum(waits[0], 10**6), tau], operations, LOWER.T)
    assert_matches(found, expected, 1e-6)
    assert 0 < found.plan.rank < 144


@SLOW
def test_starts_from_an_equilibrium_and_from_an_operator():
    model, grid, steps = case("periodic")
    state, tau = tj.equilibrate(model, RHO, grid), np.arange(7)
    found = tj.multitime(model, state, grid, [0, tau], [(B, C)], A)
    assert_matches(found, plainly(steps, 0, RHO, [3 * 10**3, tau], [(B, C)], A), 1e-6)
    start = 50 * np.kron(B, C)
    found = tj.multitime(model, start, grid, [tau], [], A, operator=True)
    assert_matches(found, plainly(steps, 0, start, [tau], [], A), 1e-7)


@SLOW
def test_a_plan_serves_jit_vmap_and_grad():
    grid, waits = KINDS["pulse"][2], [np.arange(8), np.array([0, 2, 9])]

    def run(x, **how):
        model = tj.Model([H0, (H1, tj.Pulse(3 * x, center=1.2, width=0.15))], [JUMP], dims=(2, 2))
        return tj.multitime(model, RHO, grid, waits, [(x * B, C)], A, **how)

    def expected(x):
        steps = step_matrices(lambda t: plain.liouvillian(H0 + x * PULSE(t) * H1, [JUMP]), grid)
        return plainly(steps, grid.transient, RHO, waits, [(x * B, C)], A).imag.sum()

    plan = run(1.0).plan
    both = jax.value_and_grad(lambda x: run(x, plan=plan).values.imag.sum())
    values, slopes = jax.jit(jax.vmap(both))(jnp.array([0.0, 0.8]))
    assert np.allclose(values, [0, expected(0.8)], rtol=0, atol=1e-7)
    differences = [(expected(x + 1e-4) - expected(x - 1e-4)) / 2e-4 for x in (0, 0.8)]
    assert np.allclose(slopes, differences, rtol=1e-5)


@SLOW
@pytest.mark.exhaustive
def test_a_derivative_passes_through_the_projector():
    grid, rho, waits = tj.Grid(0.5), np.diag(np.eye(12)[6]), [np.arange(3), np.array([5, 3001])]

    def run(g, **how):
        model = tj.Model(*slow_qubit(g), dims=(2, 6))
        return tj.multitime(model, rho, grid, waits, [(LOWER, ONE)], LOWER.T, **how)

    def expected(g):
        steps = [plain.propagator(plain.liouvillian(*slow_qubit(g)), 0, 0.5)]
        return plainly(steps, 0, rho, waits, [(LOWER, ONE)], LOWER.T).real.sum()

    plan = run(0.01, method="matrix_free").plan
    slope = jax.grad(lambda g: run(g, plan=plan, method="matrix_free").values.real.sum())(0.01)
    assert np.isclose(slope, (expected(0.01 + 1e-7) - expected(0.01 - 1e-7)) / 2e-7, rtol=1e-4)


def line_shape(t, strength, cutoff, temperature):
    """`g(t)`, the double integral of C, for `J = strength ω exp(-ω / cutoff)`."""
    turn, ratio = cutoff * t, temperature / cutoff
    thermal = 2 * (loggamma(1 + ratio) - loggamma(1 + ratio + 1j * temperature * t)).real
    return strength / np.pi * (np.log1p(turn**2) / 2 + thermal + 1j * (np.arctan(turn) - turn))


def by_cumulants(waits, operations, a, rho, energy, g):
    """A sum over the paths of a qubit whose excited level is coupled to a bath."""
    times = np.broadcast_arrays(0.0, *itertools.accumulate(np.ix_(*waits)))
    total = 0
    for path in itertools.product(np.ndindex(2, 2), repeat=len(waits)):
        weight, exponent = rho[path[0]] * a[path[-1][::-1]], 0
        for (left, right), old, new in zip(operations, path, path[1:], strict=False):
            weight *= left[new[0], old[0]] * right[old[1], new[1]]
        for i, (ket, bra) in enumerate(path):
            begin, end = times[i : i + 2]
            exponent = exponent - 1j * energy * (ket - bra) * (end - begin)
            for j, (old_ket, old_bra) in enumerate(path[: i + 1]):
                first, last = times[j : j + 2]
                eta = g(end - first)
                if j < i:
                    eta = eta - g(begin - first) - g(end - last) + g(begin - last)
                exponent = exponent - (ket - bra) * (old_ket * eta - old_bra * eta.conj())
        total = total + weight * np.exp(exponent)
    return total


def dephasing(method, strength=0.3):
    density = lambda w: strength * w * jnp.exp(-w / 2)
    return tj.Model(
        np.diag([0, 0.7]), baths=tj.Bath(np.diag([0, 1]), density, 0.5), bath_method=method
    )


@pytest.mark.parametrize(
    "method, times",
    [("hierarchy", 2)]
    + [pytest.param(*pair, marks=SLOW) for pair in [("hierarchy", 4), ("compressed", 3)]],
)
def test_a_dephasing_bath_matches_the_cumulants(method, times):
    waits = [np.arange(0, 8, 2), np.array([0, 3]), np.array([2]), np.arange(6)][4 - times :]
    operations = [(X, ONE), (ONE, X), (X, ONE)][: times - 1]
    rho, g = np.array([[0.4, 0.3], [0.3, 0.6]]), lambda t: line_shape(t, 0.3, 2, 0.5)
    found = tj.multitime(dephasing(method), rho, tj.Grid(0.4), waits, operations, X, tol=3e-3)
    expected = by_cumulants([0.4 * wait for wait in waits], operations, X, rho, 0.7, g)
    distance = abs(found.values - expected).max()
    assert distance <= found.error <= min(3e-3 * abs(expected).max(), 100 * distance)


def test_a_dipole_in_si_units_converges_its_bath_too():
    dipole, rho, waits = 3.3e-29, np.diag([0, 1.0]), [np.array([0]), np.arange(0, 24, 4)]
    arguments = rho, tj.Grid(0.4), waits, [(dipole * LOWER, ONE)], dipole * LOWER.T
    found = tj.multitime(dephasing("hierarchy", 1.0), *arguments, tol=1e-3)
    times, g = [0.4 * wait for wait in waits], lambda t: line_shape(t, 1.0, 2, 0.5)
    expected = dipole**2 * by_cumulants(times, [(LOWER, ONE)], LOWER.T, rho, 0.7, g)
    assert abs(found.values - expected).max() <= found.error <= 1.01e-3 * abs(expected).max()


@SLOW
@pytest.mark.parametrize("rate, tol", [(2e-4, 1e-2), (2e-5, 1e-3)])
def test_shallow_hierarchies_that_all_refocus_an_echo_do_not_pass_for_converged(rate, tol):
    bath = tj.Bath.from_exponents(np.diag([0.5, -0.5]), [0.4], [rate])
    model = tj.Model(0 * X, baths=bath, bath_method="hierarchy")
    arguments = np.ones((2, 2)) / 2, tj.Grid(1.0), [20, 20], [(X, X)], LOWER
    found = tj.multitime(model, *arguments, tol=tol, throw=False)
    g = lambda t: 0.4 * (rate * t + np.expm1(-rate * t)) / rate**2
    distance = abs(found.values - np.exp(g(40) - 4 * g(20)) / 2)
    assert distance <= found.error <= 100 * distance


@SLOW
def test_a_derivative_by_the_strength_of_a_bath():
    waits, rho = [np.array([0, 4]), np.arange(6)], np.diag([0, 1.0])
    arguments = rho, tj.Grid(0.4), waits, [(LOWER, ONE)], LOWER.T
    plan = tj.multitime(dephasing("hierarchy"), *arguments, tol=1e-3).plan
    run = lambda x: tj.multitime(dephasing("hierarchy", x), *arguments, plan=plan).values.real.sum()

    def expected(x):
        g = lambda t: line_shape(t, x, 2, 0.5)
        times = [0.4 * wait for wait in waits]
        return by_cumulants(times, [(LOWER, ONE)], LOWER.T, rho, 0.7, g).real.sum()

    slope = (expected(0.3 + 1e-5) - expected(0.3 - 1e-5)) / 2e-5
    assert np.isclose(jax.grad(run)(0.3), slope, rtol=5e-3)


def test_bad_input_is_refused():
    model, grid, _ = case("constant")
    call = lambda waits, operations, a=A: tj.multitime(model, RHO, grid, waits, operations, a)
    for waits, operations, message in [
        ([1, 2], (B, C), "2 waits and 2 operations"),
        (np.arange(2), [(B, C)], "must be lists"),
        ([1, 0.5], [(B, C)], "must hold ints"),
        ([1, [2, -1]], [(B, C)], "swap the operators"),
        ([1, np.ones((2, 2), int)], [(B, C)], "one axis"),
        ([1, []], [(B, C)], "one axis"),
        ([1, 2], [B], "pair of matrices"),
        ([1, 2], [(B, 1)], "identity"),
        ([1, 2], [(H0, H0)], "system ⊗ environment"),
        ([np.arange(10**4)] * 4, OPERATIONS, "GiB"),
    ]:
        with pytest.raises(tj.TTMError, match=message):
            call(waits, operations)
    with pytest.raises(tj.TTMError, match="uneven grid ends"):
        tj.multitime(model, RHO, KINDS["uneven"][2], [20, 4], [(B, C)], A)
    with pytest.raises(tj.TTMError, match="does not repeat"):
        tj.multitime(case("periodic")[0], RHO, grid, [1, 1], [(B, C)], A)
    with pytest.raises(tj.TTMError, match="cannot be traced"):
        jax.jit(lambda wait: call([wait], []))(3)
    with pytest.raises(tj.TTMError, match="Rounding errors"):
        tj.multitime(model, RHO, grid, [50, 50], [(X, Z)], Z, tol=1e-16)
