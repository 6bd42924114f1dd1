"""The physicality report, and both repairs."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from qiskit import quantum_info as qi
from scipy.linalg import expm

import ttmjax as tj

GRID = tj.Grid(0.5)


def noisy_choi(d, noise, seed=0):
    """A unitary channel's Choi matrix, which lies at a corner of the channels, plus noise."""
    rng = np.random.default_rng(seed)
    unitary = expm(2j * plain.random_hermitian(rng, d))
    return qi.Choi(qi.Operator(unitary)).data + noise * plain.random_hermitian(rng, d * d)


def trace_preserving(choi):
    d = round(len(choi) ** 0.5)
    return choi + np.kron(np.eye(d) - plain.reduce(choi, d), np.eye(d)) / d


def dykstra(choi):
    """Alternating projections, whose limit is the nearest point of the intersection."""
    correction = 0
    for _ in range(3000):
        shifted = trace_preserving(choi) + correction
        values, vectors = np.linalg.eigh(shifted)
        choi = vectors * values.clip(0) @ vectors.conj().T
        correction = shifted - choi
    return choi


def test_the_report_measures_each_defect_and_changes_nothing():
    data = np.array([np.diag(row) for row in ([1, 0.5, 0.5, 0.99], [1, 1.02, 1.02, 1])], complex)
    broken = data + np.diag([0, 1e-3j, 1e-3j, 0])
    maps = tj.Maps.from_superoperators(broken, GRID, stacking="column")
    assert_allclose(maps.array[0], data, atol=1e-15)
    for report in (maps.physicality(), jax.jit(tj.Maps.physicality)(maps)):
        assert_allclose(report.trace_defects, [[0.01, 0]], atol=1e-14)
        assert_allclose(report.choi_eigenvalues, [[0, -0.02]], atol=1e-14)
        assert_allclose(report.hermiticity_defect, 1e-3)
        assert not report.physical
        trace, hermiticity, positivity = str(report).splitlines()
        assert "1.0e-02  worst from step 0 to 1" in trace and "1.0e-03" in hermiticity
        assert "-2.0e-02  worst from step 0 to 2" in positivity
    assert maps.physicality(tol=0.03).physical


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("noise", [0, 1e-8, 1e-3, 0.3, 3])
def test_repairs_find_the_nearest_map(d, noise):
    choi = noisy_choi(d, noise)
    maps = tj.Maps.from_choi([choi], GRID)
    assert_allclose(maps.repair("trace").to_choi()[0, 0], trace_preserving(choi), atol=1e-14)
    channel = maps.repair("channel")
    assert_allclose(channel.to_choi()[0, 0], dykstra(choi), atol=1e-12)
    assert qi.Choi(np.array(channel.to_choi()[0, 0])).is_cptp(atol=1e-12, rtol=0)
    assert channel.physicality(tol=1e-12).physical and channel.status == 0


def test_the_projections_derivative_also_at_degenerate_eigenvalues():
    direction, weight = (plain.random_hermitian(np.random.default_rng(k), 4) for k in (1, 2))

    def overlap(x, choi):
        maps = tj.Maps.from_choi((choi + x * direction)[None], GRID).repair("channel")
        return jnp.vdot(weight, maps.to_choi()[0, 0]).real

    transpose = np.eye(4)[[0, 2, 1, 3]]
    cases = np.array([noisy_choi(2, 0.3), transpose, np.eye(4) / 2])
    slopes = jax.jit(jax.vmap(jax.grad(overlap), (None, 0)))(0.0, cases)
    changes = [dykstra(c + 1e-6 * direction) - dykstra(c - 1e-6 * direction) for c in cases]
    assert_allclose(slopes, [np.vdot(weight, change).real / 2e-6 for change in changes], atol=1e-6)


def test_single_precision_stays_single():
    choi = noisy_choi(2, 0.01)
    maps = tj.Maps.from_choi([choi], GRID, precision="single")
    for kind, expected in (("trace", trace_preserving(choi)), ("channel", dykstra(choi))):
        assert maps.repair(kind).array.dtype == np.complex64
        assert_allclose(maps.repair(kind).to_choi()[0, 0], expected, atol=1e-5)


def test_an_unknown_repair_is_refused():
    with pytest.raises(tj.TTMError, match="'trace', 'channel'"):
        tj.Maps.from_choi([noisy_choi(2, 0)], GRID).repair("cptp")
