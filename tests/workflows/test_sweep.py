"""`sweep` on one device: it is `vmap`, whatever the chunks."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ttmjax as tj
from ttmjax._core.checks import capacity
from ttmjax._core.linalg import factorise
from ttmjax._workflows.sweep import chunk_size, chunks


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def small_memory(monkeypatch):
    for module in (capacity, chunks, chunk_size):
        monkeypatch.setattr(module, "capacity", lambda: 2**20)


@pytest.mark.parametrize("members", [0, 1, 3, 8, 13])
@pytest.mark.parametrize("size", [None, 4])
def test_any_batch_size(members, size):
    a, b = np.arange(members), np.linspace(0, 1, 2 * members).reshape(members, 2)
    function = lambda p: {"sum": p["a"] + 1j * p["b"][0], "odd": p["a"] % 2 == 1, "none": None}
    result = tj.sweep(function, {"a": a, "b": (b, None)}, chunk_size=size)
    assert isinstance(result["sum"], jax.Array) and result["none"] is None
    assert_array_equal(result["sum"], a[:, None] + 1j * b, strict=True)
    assert_array_equal(result["odd"], a % 2 == 1, strict=True)


def test_solutions_equal_those_of_vmap_and_a_bad_member_is_alone():
    def run(p):
        model, rho0 = tj.models.two_qubits(coupling=p["g"])
        grid = tj.Grid(p["dt"], period=5)
        return tj.solve(model, rho0, grid, 12, memory=8, observables=[np.diag([1, -1])])

    parameters = {"g": np.array([2, np.nan, 1, 1, 0.5]), "dt": np.pi / np.array([5, 5, 5, 6, 5])}
    result, status = tj.sweep(run, parameters, chunk_size=2, return_status=True)
    expected = jax.jit(jax.vmap(run))(parameters)
    assert jax.tree.structure(result) == jax.tree.structure(expected)
    assert result.states is None and result.memory == 8
    assert jax.tree.all(jax.tree.map(lambda a, b: a.shape == b.shape, result, expected))
    assert_allclose(result.expect[::2], expected.expect[::2], atol=1e-12)
    assert_array_equal(status, expected.status)
    assert_array_equal(status != 0, [False, True, False, True, False])
    assert status[3] == tj.Status.NOT_PERIODIC
    with compilations() as seen:
        tj.sweep(run, parameters, chunk_size=2)
    assert not seen


def test_status_of_mixed_results():
    class Report(eqx.Module):
        error: jax.Array
        status: jax.Array

    def function(x):
        return jnp.log(x), Report(jnp.inf, jnp.where(x < -1, jnp.array([0, 4, 3]), 0))

    _, status = tj.sweep(function, np.array([1.0, 0.0, -0.5, -2.0]), return_status=True)
    assert_array_equal(status, [0, tj.Status.NOT_FINITE, tj.Status.NOT_FINITE, 4])


def test_random_keys_pass_in_and_out():
    shared = jax.random.key(1)
    function = lambda key: (jax.random.bits(key) ^ jax.random.bits(shared), jax.random.split(key))
    keys = jax.random.split(jax.random.key(0), 5)
    result, expected = tj.sweep(function, keys, chunk_size=2), jax.vmap(function)(keys)
    assert_array_equal(result[0], expected[0])
    assert (result[1] == expected[1]).all()


def test_one_compilation_serves_every_batch_size():
    with compilations() as seen:
        for members in (97, 64, 1001):
            x = np.linspace(-1, 1, members)
            result = tj.sweep(lambda x: jax.nn.relu(x) * 0.731, x, chunk_size=16)
            assert_allclose(result, np.maximum(x, 0) * 0.731)
    assert len(seen) == 1


def test_closed_over_values_are_never_stale():
    settings = {"scale": 2.0, "shift": np.zeros(2), "outer": jnp.sin}
    x = np.arange(3.0)

    def function(x):
        scaled = jax.lax.fori_loop(0, 1, lambda _, y: y * settings["scale"], x)
        return settings["outer"](scaled) + settings["shift"]

    assert_allclose(tj.sweep(function, x)[:, 0], np.sin(2 * x))
    settings["scale"] = 2 + 1e-9
    assert_allclose(tj.sweep(function, x)[:, 0], np.sin((2 + 1e-9) * x), rtol=1e-13)
    settings["outer"] = jnp.cos
    assert_allclose(tj.sweep(function, x)[:, 0], np.cos(2 * x))
    settings["shift"] += 5
    with compilations() as seen:
        result = tj.sweep(function, x)
    assert_allclose(result[:, 0], np.cos(2 * x) + 5)
    assert not seen


def test_callbacks_and_derivative_rules_are_never_stale():
    x = np.arange(3.0)
    for factor in (2.0, 3.0):
        scale = lambda y, factor=factor: y * factor
        called = lambda y, scale=scale: jax.pure_callback(scale, y, y, vmap_method="expand_dims")
        assert_allclose(tj.sweep(called, x), factor * x)
        identity = jax.custom_jvp(lambda y: y)
        identity.defjvps(lambda tangent, *_, scale=scale: scale(tangent))
        assert_allclose(jax.grad(lambda x, f=identity: tj.sweep(f, x).sum())(x), factor)


def test_transformations_inside_and_around():
    x = np.linspace(0, 1, 7)
    total = lambda w, x: tj.sweep(lambda y: jnp.sin(w * y), x, chunk_size=3).sum()
    assert_allclose(tj.sweep(jax.grad(jnp.sin), x, chunk_size=3), np.cos(x))
    assert_allclose(jax.jit(lambda: total(2.0, x))(), np.sin(2 * x).sum())
    assert_allclose(jax.grad(total)(2.0, x), x @ np.cos(2 * x))
    assert_allclose(jax.jit(jax.grad(total, 1))(2.0, x), 2 * np.cos(2 * x))
    assert_allclose(jax.jacfwd(total)(2.0, x), x @ np.cos(2 * x))
    assert_allclose(tj.sweep(lambda w: total(w, x), x), np.sin(np.outer(x, x)).sum(axis=1))
    assert jax.jit(total)(2.0, x[:0]) == 0
    lowered = jax.jit(jax.grad(total)).trace(2.0, x).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


def test_reverse_mode_holds_one_chunk_at_a_time():
    member = lambda x: jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=1000)[0]
    gradient = jax.jit(jax.grad(lambda x: tj.sweep(member, x, chunk_size=4).sum()))
    used = gradient.lower(np.ones(400)).compile().memory_analysis().temp_size_in_bytes
    assert used < 400 * 1000 * 8 / 10


@pytest.mark.parametrize("option", [{"progress": True}, {"checkpoint": "unused"}])
def test_host_options_are_refused_under_tracing(option):
    with pytest.raises(tj.TTMError, match=f"`{next(iter(option))}`.*traced"):
        jax.jit(lambda: tj.sweep(jnp.sin, np.ones(3), **option))()


def test_local_precision_setting_reaches_every_chunk():
    with jax.enable_x64(False):
        result = tj.sweep(jnp.sin, np.arange(9.0), chunk_size=2)
    assert result.dtype == np.float32
    assert_allclose(result, np.sin(np.arange(9.0)), rtol=1e-6)


def test_progress_bar(capsys):
    x = np.array([1.0, -1.0, 2.0])
    tj.sweep(jnp.log, x)
    assert capsys.readouterr().err == ""
    tj.sweep(jnp.log, x, progress=True)
    printed = capsys.readouterr()
    assert "3/3" in printed.err and "1 failed" in printed.err and not printed.out


def test_chunks_shrink_to_fit_and_impossible_ones_are_refused(small_memory):
    median = lambda x: jnp.sort(jnp.arange(10001.0) * x)[5000]
    x = np.arange(64.0)
    assert_allclose(tj.sweep(median, x), 5000 * x)
    with pytest.raises(tj.TTMError, match="smaller `chunk_size`"):
        tj.sweep(median, x, chunk_size=64)


def test_results_that_cannot_fit_are_refused_before_compiling():
    with compilations() as seen, pytest.raises(tj.TTMError, match="results of 100,000 members"):
        tj.sweep(lambda x: jnp.full(10**9, x), np.ones(10**5))
    assert not seen


def test_lapack_gets_one_matrix_at_a_time_where_stacks_can_deadlock():
    function = jax.jit(jnp.linalg.inv)
    matrices = np.random.default_rng(0).normal(size=(40, 24, 24)) + 10 * np.eye(24)
    run = lambda matrices: tj.sweep(function, matrices, chunk_size=16)
    assert_allclose(run(matrices), np.linalg.inv(matrices), atol=1e-12)
    calls = [
        line for line in jax.jit(run).lower(matrices).as_text().splitlines() if "getrf" in line
    ]
    stacked = any("16x24x24" in line for line in calls)
    assert calls and stacked == (jax.__version_info__ >= (0, 12))


def test_members_that_factorise_in_turn_still_share_their_products():
    matrices = np.random.default_rng(0).normal(size=(16, 24, 24)) + 10 * np.eye(24)
    member = lambda matrix: factorise(jnp.linalg.inv, matrix) @ matrix.T
    run = lambda matrices: tj.sweep(member, matrices, chunk_size=16)
    assert_allclose(run(matrices), np.linalg.inv(matrices) @ matrices.swapaxes(1, 2), atol=1e-12)
    lines = jax.jit(run).lower(matrices).as_text().splitlines()
    stacked = lambda name: any("16x24x24" in line for line in lines if name in line)
    assert stacked("dot_general") and stacked("getrf") == (jax.__version_info__ >= (0, 12))


@pytest.mark.parametrize(
    "function, parameters, options, message",
    [
        (np.ones(3), jnp.sin, {}, "`function` must be callable"),
        (lambda x: "text", np.ones(3), {}, "`function` must return arrays"),
        (jnp.sin, {}, {}, "no arrays"),
        (jnp.sin, [1.0, 2.0], {}, r"parameters\[0\].*np.array"),
        (jnp.sin, np.array(["a"]), {}, "array of numbers"),
        (jnp.sin, {"a": np.ones(2), "b": np.ones(3)}, {}, r"\['b'\]` has 3 members"),
        (jnp.sin, np.ones(3), {"chunk_size": 0}, "`chunk_size`"),
        (jnp.sin, np.ones(3), {"progress": "yes"}, "`progress`"),
        (jnp.sin, np.ones(3), {"checkpoint": True}, "`checkpoint`"),
        (jnp.sin, np.ones(3), {"devices": 2}, "`devices`"),
    ],
)
def test_bad_input(function, parameters, options, message):
    with pytest.raises(tj.TTMError, match=message):
        tj.sweep(function, parameters, **options)


def test_a_frequency_that_does_not_fit_the_grid_gives_no_number():
    def member(frequency):
        model, rho0 = tj.models.two_qubits(drive_frequency=frequency)
        result = tj.exact(model, rho0, tj.Grid(np.pi / 5, 5), 8)
        return dict(population=result.states[8, 0, 0].real, status=result.status)

    result, status = tj.sweep(member, np.array([2.0, 2.1]), return_status=True)
    assert status.tolist() == [tj.Status.OK, tj.Status.NOT_PERIODIC]
    np.testing.assert_allclose(result["population"], [0.664737489815, np.nan], atol=1e-8)
