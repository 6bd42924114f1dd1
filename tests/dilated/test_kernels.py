import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import paper_values
import plain
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ttmjax as tj

MODEL, RHO0 = tj.models.two_qubits()
LOWER = np.array([[0, 1], [0, 0]], complex)
PLUS = np.full((2, 2), 0.5)


def moving(t):
    return (np.eye(2) + jnp.cos(2 * t) * plain.X / 2) / 2


def swaying(depth):
    """A fixed reference at depth 0 and `moving` at 1, in one form that compiles once."""
    return lambda t: (np.eye(2) + (1 - depth + depth * jnp.cos(2 * t)) * plain.X / 2) / 2


def fitted_order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def gap(a, b):
    return np.abs(np.asarray(a) - np.asarray(b)).max()


def maps_of(arrays, grid):
    return tj.Maps.from_superoperators(arrays, grid, stacking="column")


def test_paper_kernels():
    fixed = tj.exact_kernel(MODEL, plain.PAPER_REFERENCE, 1.5, 0.5)
    assert_allclose(fixed, paper_values.FIXED_KERNEL, atol=1e-9, rtol=0)
    driven = tj.exact_kernel(MODEL, moving, 1.5, 0.5)
    assert_allclose(driven, paper_values.MOVING_KERNEL, atol=1e-9, rtol=0)


def test_a_reference_function_is_read_anew():
    depth = [0.0]
    reference = lambda t: swaying(depth[0])(t)
    assert gap(tj.exact_kernel(MODEL, reference, 1.5, 0.5), paper_values.FIXED_KERNEL) < 1e-9
    depth[0] = 1.0
    assert gap(tj.exact_kernel(MODEL, reference, 1.5, 0.5), paper_values.MOVING_KERNEL) < 1e-9


def test_kernel_in_other_units():
    unit = 1e9
    names = ("frequency", "environment_frequency", "coupling", "drive_frequency", "damping")
    values = unit * np.array([1, 16, 2, 2, 1])
    model, _ = tj.models.two_qubits(**dict(zip(names, values, strict=True)))
    kernel = tj.exact_kernel(model, plain.PAPER_REFERENCE, 1.5 / unit, 0.5 / unit)
    assert gap(np.asarray(kernel) / unit**2, paper_values.FIXED_KERNEL) < 1e-9


def decaying_qubit(g, kappa, nu, levels=3):
    """A qubit, whose state 1 is excited, on one damped mode, and the mode's vacuum."""
    a, one = np.diag(np.sqrt(np.arange(1.0, levels)), 1), np.eye(levels)
    energy = np.kron(np.diag([0, 1]), one) + np.kron(np.eye(2), a.T @ a)
    H = [(energy, nu), (np.kron(LOWER, a.T) + np.kron(LOWER.T, a), g)]
    model = tj.Model(H, [(np.kron(np.eye(2), a), kappa**0.5)], dims=(2, levels))
    return model, np.diag(one[0])


def decay_kernel(g, kappa, nu, t):
    """From the amplitudes |1, 0⟩ and |0, 1⟩, with the former projected out."""
    delta = np.sqrt(kappa**2 / 16 - 2 * g**2 + 0j)
    swing = np.cosh(delta * t) + kappa / (4 * delta) * np.sinh(delta * t)
    kernel = np.zeros((len(t), 4, 4), complex)
    kernel[:, 1, 1] = -(g**2) * np.exp(-(kappa / 2 + 1j * nu) * t)
    kernel[:, 2, 2] = kernel[:, 1, 1].conj()
    kernel[:, 0, 3] = 2 * g**2 * np.exp(-3 * kappa * t / 4) * swing
    kernel[:, 3, 3] = -kernel[:, 0, 3]
    return kernel


@pytest.mark.parametrize("g, kappa", [(0.8, 1.5), (0.2, 3.0)])
def test_decay_into_a_damped_mode(g, kappa):
    model, vacuum = decaying_qubit(g, kappa, 1.3)
    lags = 0.1 * np.arange(31)
    expected = decay_kernel(g, kappa, 1.3, lags)
    assert gap(tj.exact_kernel(model, vacuum, 0.4 + lags, 0.4), expected) < 1e-9
    equation = tj.exact_master_equation(model, vacuum, tj.Grid(0.1), 30, method="matrix_free")
    assert gap(equation.kernel.array[0], expected[1:]) < 1e-9
    assert gap(equation.kernel.diagonal, expected[0]) < 1e-9
    assert gap(equation.generator, plain.liouvillian(np.diag([0, 1.3]))) < 1e-12
    assert_allclose(equation.kernel.t - equation.kernel.s, lags[None, 1:])


FINE, SPAN = 800, 200  # steps in a period, and in the memory


@functools.cache
def finest(depth):
    """Maps, states and exact terms on one fine grid, from which coarser ones are picked."""
    grid = tj.Grid(np.pi / FINE, FINE)
    maps = tj.dynamical_maps(MODEL, swaying(depth), grid, SPAN, accuracy=1e-12)
    exact = tj.exact_master_equation(MODEL, swaying(depth), grid, SPAN, rho0=RHO0)
    return np.asarray(maps.array), np.asarray(tj.exact(MODEL, RHO0, grid, SPAN).states), exact


def coarser(depth, stride):
    maps, states, _ = finest(depth)
    grid = tj.Grid(np.pi / FINE * stride, FINE // stride)
    return maps_of(maps[::stride, stride - 1 :: stride], grid), states[::stride]


def test_the_grid_form_agrees_with_single_kernels():
    kernel = finest(1.0)[2].kernel
    # This entry wraps around the end of the period.
    single = tj.exact_kernel(MODEL, moving, kernel.t[750, 149], kernel.s[750, 149])
    assert (kernel.s[750, 149], kernel.t[750, 149]) == pytest.approx(
        (np.pi * 15 / 16, np.pi * 9 / 8)
    )
    assert gap(kernel.array[750, 149], single) < 1e-8


@pytest.mark.parametrize("depth", [0.0, 1.0], ids=["fixed", "moving"])
@pytest.mark.parametrize("order", [1, 2])
def test_convergence_to_the_exact_terms(order, depth):
    exact, strides, errors = finest(depth)[2], (4, 2, 1), []
    for stride in strides:
        equation = tj.master_equation(*coarser(depth, stride), order=order)
        expected = np.asarray(exact.kernel.array)[::stride, stride - 1 :: stride]
        difference = np.abs(np.asarray(equation.kernel.array) - expected)
        source = np.abs(equation.inhomogeneous - np.asarray(exact.inhomogeneous)[::stride])
        errors.append(
            {
                "kernel": difference[:, 1:-2].max(),
                "inhomogeneous": np.asarray(source)[1:-1].max(),
                "generator": gap(equation.generator, np.asarray(exact.generator)[::stride]),
                "ends of the kernel": difference.max(),
                "ends of the inhomogeneous term": source.max(),
                "diagonal": gap(equation.kernel.diagonal, exact.kernel.diagonal[::stride]),
            }
        )
    for name in errors[0]:
        slope = fitted_order(strides, [error[name] for error in errors])
        print(name, slope)
        # Extrapolation adds an error of higher order, which is still fading at these steps.
        excess = 0.15 if name in ("kernel", "inhomogeneous") else 1
        assert order - 0.15 < slope < order + excess, name


def test_the_default_is_the_papers_limit():
    maps, states = coarser(1.0, 4)
    tensors, dt = tj.transfer_tensors(maps), maps.grid.dt
    array, equation = np.asarray(tensors.array), tj.master_equation(tensors, states)
    assert gap(tj.memory_kernel(tensors).array[:, 1:], array[:, 1:] / dt**2) < 1e-10
    assert gap(equation.generator[:-1], (array[:, 0] - np.eye(4)) / dt) < 1e-12
    xi = [states[k] - plain.recur(array, states[:k], k)[k] for k in range(1, len(states))]
    assert gap(equation.discrete_inhomogeneous[1:], xi) < 1e-13
    assert gap(equation.inhomogeneous[1:], np.array(xi) / dt) < 1e-11
    assert_allclose(equation.inhomogeneous_times, dt * np.arange(len(states)))


def test_solution_from_maps_is_of_second_order():
    errors = []
    for stride in (4, 2):
        maps, states = coarser(1.0, stride)
        solution = tj.master_equation(maps, states, order=2).solve(len(states) - 1)
        errors.append(plain.trace_distance(solution.states, states))
    assert errors[0] < 5e-3 and fitted_order((4, 2), errors) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_three_projectors_give_one_solution():
    steps, dt = 400, np.pi / 200
    grid = tj.Grid.from_times(dt * np.arange(steps + 1))
    references = {
        "initial": plain.PAPER_REFERENCE,
        "held": tj.environment_reference(MODEL, RHO0, grid, hold=np.diag([1, 0])),
        "true": tj.environment_reference(MODEL, RHO0, grid),
    }
    expected = plain.evolve(plain.paper_propagators(200), RHO0, 2, steps)
    kernels = []
    for name, reference in references.items():
        equation = tj.exact_master_equation(MODEL, reference, grid, steps, rho0=RHO0)
        runs = [equation.solve(steps, refine=r, save_every=r).states for r in (1, 2)]
        errors = [plain.trace_distance(states, expected) for states in runs]
        print(name, errors)
        assert errors[0] < 2e-2 and fitted_order((2, 1), errors) == pytest.approx(2, abs=0.2)
        kernels.append(equation.kernel.array)
    assert min(gap(kernels[k], kernels[k - 1]) for k in range(3)) > 1


def uneven_times(steps, end=0.8):
    widths = np.random.default_rng(steps).uniform(0.6, 1.4, steps)
    return 0.3 + end * np.append(0, np.cumsum(widths)) / widths.sum()


def test_uneven_steps_in_the_recursion():
    times = uneven_times(7, end=3.0)
    grid, generator = tj.Grid.from_times(times), plain.paper_generator()
    propagators = [plain.propagator(generator, *times[k : k + 2]) for k in range(7)]
    inside = np.add.outer(np.arange(7), np.arange(7)) < 7
    expected = plain.maps(propagators, plain.PAPER_REFERENCE, 2, 7)
    maps = tj.dynamical_maps(MODEL, plain.PAPER_REFERENCE, grid, 7)
    assert gap(np.asarray(maps.array)[inside], expected[inside]) < 1e-9
    tensors = tj.transfer_tensors(maps)
    assert gap(np.asarray(tensors.array)[inside], plain.tensors(expected)[inside]) < 1e-8
    solution = tj.propagate(tensors, PLUS, 7)
    joint = np.kron(PLUS, plain.PAPER_REFERENCE)
    assert gap(solution.states, plain.evolve(propagators, joint, 2, 7)) < 1e-9
    assert_allclose(solution.times, times)
    with pytest.raises(tj.TTMError, match="ends after 7"):
        tj.propagate(tensors, PLUS, 8)


@pytest.mark.slow
def test_second_order_up_to_the_corners_of_an_uneven_grid():
    errors = []
    for steps in (80, 320):
        grid = tj.Grid.from_times(uneven_times(steps))
        states = tj.exact(MODEL, RHO0, grid, steps).states
        exact = tj.exact_master_equation(MODEL, moving, grid, steps, rho0=RHO0)
        equation = tj.master_equation(tj.model_tensors(MODEL, moving, grid, steps), states, order=2)
        parts = lambda e: (e.generator, e.kernel.array, e.kernel.diagonal, e.inhomogeneous)
        solved = equation.solve(steps, refine=2, save_every=2).states
        errors.append([*map(gap, parts(equation), parts(exact)), gap(solved, states)])
    assert (fitted_order((4, 1), errors) > 1.7).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_second_order_through_a_transient():
    rng = np.random.default_rng(3)
    pulse = lambda t: jnp.where(t < 1, jnp.cos(np.pi * t / 2) ** 6, 0)
    H = [3 * plain.random_hermitian(rng, 6), (3 * plain.random_hermitian(rng, 6), pulse)]
    model = tj.Model(H, [plain.random_matrix(rng, 6)], dims=(3, 2))
    rho0, tau = plain.random_state(rng, 6), plain.random_state(rng, 2)
    errors = []
    for steps in (40, 80):
        grid = tj.Grid(1 / steps, transient=steps)
        states = tj.exact(model, rho0, grid, 2 * steps).states
        exact = tj.exact_master_equation(model, tau, grid, 2 * steps, rho0=rho0)
        equation = tj.master_equation(
            tj.model_tensors(model, tau, grid, 2 * steps), states, order=2
        )
        solved = exact.solve(2 * steps, refine=2, save_every=2).states
        errors.append([gap(equation.kernel.array, exact.kernel.array), gap(solved, states)])
    assert (fitted_order((2, 1), errors) > 1.85).all()


def coherence(g, kappa, nu, dephasing, times):
    """An exponential kernel is one more linear equation, which extra damping leaves alone."""
    matrix = np.array([[-1j * nu - dephasing, -(g**2)], [1, -kappa / 2 - 1j * nu]])
    return np.array([expm(matrix * t)[0, 0] / 2 for t in times])


@functools.cache
def decay_equation():
    return tj.exact_master_equation(*decaying_qubit(0.8, 3.0, 1.3), tj.Grid(0.1), 120)


def test_a_finer_grid_than_the_data():
    errors = []
    for refine in (1, 4):
        solution = decay_equation().solve(200, state=PLUS, refine=refine)
        assert_allclose(solution.times, np.arange(200 * refine + 1) * 0.1 / refine)
        states = np.asarray(solution.states)
        errors.append(gap(states[:, 1, 0], coherence(0.8, 3.0, 1.3, 0, solution.times)))
        assert gap(np.trace(states, axis1=1, axis2=2), 1) < 1e-13
    assert errors[0] < 2e-3 and fitted_order((4, 1), errors) == pytest.approx(2, abs=0.1)


def test_extra_lindblad_terms():
    solution = decay_equation().solve(200, state=PLUS, refine=4, jumps=[0.5 * plain.Z])
    expected = coherence(0.8, 3.0, 1.3, 0.5, solution.times)
    assert gap(solution.states[:, 1, 0], expected) < 1e-4


@functools.cache
def markov_equation():
    generator = plain.liouvillian(plain.X / 2, [0.5 * LOWER])
    maps = maps_of([expm(0.01 * k * generator) for k in range(1, 5)], tj.Grid(0.01))
    return tj.master_equation(maps, order=2), generator


def test_markovian_maps_with_a_driven_jump():
    equation, generator = markov_equation()
    assert gap(equation.kernel.array, 0) < 1e-9 and gap(equation.generator, generator) < 1e-10
    jump = plain.random_matrix(np.random.default_rng(0), 2)
    total = lambda t: generator + np.sin(t) ** 2 * plain.liouvillian(0 * jump, [jump])
    expected = plain.unvec(plain.propagator(total, 0, 2) @ plain.vec(LOWER))
    result = equation.solve(200, state=LOWER, jumps=[(jump, jnp.sin)], observables=[plain.Y])
    assert abs(result.expect[0, -1] - np.trace(plain.Y @ expected)) < 3e-5


def test_derivatives_of_the_closed_form():
    kernel = lambda g, t: tj.exact_kernel(*decaying_qubit(g, 1.5, 0.0, 2), t, 0.0)[1, 1].real
    by_g, by_t = jax.jit(jax.grad(kernel, (0, 1)))(0.8, 1.0)
    assert by_g == pytest.approx(-1.6 * np.exp(-0.75), abs=1e-8)
    assert by_t == pytest.approx(0.75 * 0.64 * np.exp(-0.75), abs=1e-8)


@pytest.mark.slow
def test_transforms_from_maps_to_solution():
    grid = tj.Grid(0.02)

    def final(rate):
        decay = jnp.exp(-rate * 0.02 * jnp.arange(1, 5))[:, None, None]
        arrays = np.diag([1, 0, 0, 1])[None] + decay * np.diag([0, 1, 1, 0])[None]
        equation = tj.master_equation(maps_of(arrays, grid), order=2)
        return equation.solve(50, state=PLUS, refine=2).states[-1, 0, 1].real

    rates = np.array([0.5, 1.0])
    slopes = jax.jit(jax.vmap(jax.grad(final)))(rates)
    assert_allclose(slopes, -np.exp(-rates) / 2, atol=2e-5)


@pytest.mark.slow
def test_derivatives_of_the_exact_equation():
    grid, tilt = tj.Grid(np.pi / 50, 50), np.array([0.7, 0.4])

    def final(parameters):
        model, rho0 = tj.models.two_qubits(coupling=parameters[0], environment_frequency=3.0)
        equation = tj.exact_master_equation(model, swaying(parameters[1]), grid, 20, rho0=rho0)
        states = equation.solve(20).states
        return states[-1, 0, 0].real + equation.kernel.array[3, 7, 1, 0].real

    point, final = np.array([1.0, 0.5]), jax.jit(final)
    expected = float(final(point + 1e-5 * tilt) - final(point - 1e-5 * tilt)) / 2e-5
    assert jax.grad(final)(point) @ tilt == pytest.approx(expected, rel=1e-6)
    assert jax.jvp(final, (point,), (tilt,))[1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_traced_faults_give_nan():
    references = np.array([plain.PAPER_REFERENCE, 2 * np.eye(2), plain.PAPER_REFERENCE])
    kernel = lambda tau, t: tj.exact_kernel(MODEL, tau, t, 0.5)
    kernels = np.asarray(jax.jit(jax.vmap(kernel))(references, np.array([1.5, 1.5, 0.2])))
    assert gap(kernels[0], paper_values.FIXED_KERNEL) < 1e-9 and np.isnan(kernels[1:]).all()


def test_a_divergent_solution_is_reported():
    equation = decay_equation()
    wrong = dataclasses.replace(equation.kernel, array=-np.asarray(equation.kernel.array))
    equation = dataclasses.replace(equation, kernel=wrong)
    with pytest.raises(tj.TTMError, match="smaller dt"):
        equation.solve(200, state=PLUS)
    assert equation.solve(200, state=PLUS, throw=False).status == tj.Status.UNPHYSICAL


def short_tensors(**changes):
    maps = maps_of([np.diag([1, 0.9**k, 0.9**k, 1]) for k in (1, 2)], tj.Grid(0.1))
    return dataclasses.replace(tj.transfer_tensors(maps), **changes)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tj.memory_kernel(short_tensors(), order=2), "needs 3"),
        (lambda: tj.memory_kernel(short_tensors(), order=3), "order"),
        (lambda: tj.memory_kernel(np.eye(4)), "Tensors"),
        (lambda: tj.exact_kernel(MODEL, PLUS, 0.5, 1.5), "later time comes first"),
        (lambda: tj.exact_kernel(MODEL, PLUS, [1, 2], [0, 0, 0]), "broadcast"),
        (lambda: tj.exact_kernel(MODEL, [PLUS, np.eye(2) / 2], 1, 0), "derivative"),
        (lambda: tj.exact_kernel(MODEL, lambda t: np.cos(t) * PLUS, 1, 0), "jax.numpy"),
        (lambda: tj.exact_kernel(MODEL, lambda t: jnp.eye(3), 1, 0), "shape"),
        (lambda: tj.exact_kernel(MODEL, swaying(3.0), 1.5, 0.5), "negative eigenvalue"),
        (lambda: tj.exact_master_equation(MODEL, PLUS, tj.Grid(0.1), 5), "does not repeat"),
        (
            lambda: tj.exact_master_equation(decaying_qubit(1, 1, 1, 2)[0], moving, tj.Grid(1), 5),
            "from_times",
        ),
        (lambda: markov_equation()[0].solve(5), "`state` is needed"),
        (lambda: markov_equation()[0].solve(5, state=PLUS, jumps=[np.eye(4)]), r"jumps\[0\]"),
        (lambda: markov_equation()[0].solve(5, state=PLUS, refine=10**6), "GiB"),
        (lambda: finest(0.0)[2].solve(5, state=PLUS), "Leave `state` out"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tj.TTMError, match=message):
        call()
