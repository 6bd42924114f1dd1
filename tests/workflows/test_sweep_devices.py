"""Sweeps over four virtual devices, and over two processes that talk on loopback."""

import functools
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import sweep_worker
from numpy.testing import assert_allclose
from sweep_worker import SHARED, VALUES

LAYOUTS = pytest.mark.parametrize("processes, devices", [(1, 4), (2, 1)])


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def launch(name, processes, devices, directory):
    port = free_port() if processes > 1 else 0
    environment = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    workers = [
        subprocess.Popen(
            [sys.executable, sweep_worker.__file__, name, str(rank), str(port)],
            cwd=directory,
            env=environment,
        )
        for rank in range(processes)
    ]
    try:
        assert [worker.wait(timeout=900) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    results = [dict(np.load(directory / f"{rank}.npz")) for rank in range(processes)]
    for found in results:
        assert found["devices"] == processes * devices
        assert processes == 1 or found["loopback"]
    return results


def compare(found, values, by_shared, by_value):
    assert_allclose(found["values"], values, rtol=0, atol=1e-12)
    assert_allclose(found["inside"], by_value, rtol=0, atol=1e-12)
    assert_allclose(found["through"], by_value, rtol=0, atol=1e-12)
    assert_allclose(found["shared"], by_shared.sum(), rtol=0, atol=1e-12)


@LAYOUTS
def test_against_a_closed_form(processes, devices, tmp_path):
    wave = lambda shared, values: np.ceil(3 * values) * np.sin(shared * values)
    values, slopes = wave(SHARED, VALUES), np.ceil(3 * VALUES) * np.cos(SHARED * VALUES)
    results = launch("wave", processes, devices, tmp_path)
    for rank, found in enumerate(results):
        compare(found, values, VALUES * slopes, SHARED * slopes)
        assert_allclose(found["resumed"], values)
        assert_allclose(found["jitted"], values)
        assert_allclose(found["single"], values[:1])
        assert_allclose(found["nested"], wave(VALUES[:, None], VALUES))
        assert_allclose(found["local"], wave(SHARED, VALUES + rank))
        assert "different parameters" in str(found["changed"])
        assert ("`parameters` is not the same" in str(found["unequal"])) == (processes > 1)
    # Each member is computed by one process, and each process has its share.
    shares = [set(found["seen"]) for found in results]
    assert all(shares) and sorted(value for share in shares for value in share) == list(VALUES)


@functools.cache
def on_one_device():
    both = jax.vmap(jax.value_and_grad(sweep_worker.population, (0, 1)), (None, 0))
    values, gradients = jax.jit(both)(SHARED, VALUES)
    return values, *gradients


@pytest.mark.slow
@LAYOUTS
def test_a_solver_equals_the_single_device_result(processes, devices, tmp_path):
    for found in launch("population", processes, devices, tmp_path):
        compare(found, *on_one_device())
        upper = (1 + np.exp(-2000 * np.pi * sweep_worker.RATES)) / 2
        assert_allclose(found["upper"], [upper, upper], atol=1e-6)
