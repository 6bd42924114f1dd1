"""What a planned run with baths compiles, and that a second process need not."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from bath_answers import PLUS, X, Z
from jax.extend import core

import ttmjax as tj

SCRIPT = """
import collections, json, jax, numpy as np, ttmjax as tj
jax.config.update("jax_enable_x64", True)
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
X, Z = np.eye(2)[::-1], np.diag([1.0, -1])

def run(amplitude, **how):
    bath = tj.Bath(Z, tj.densities.Ohmic(0.02, 4.0), 0.5)
    model = tj.Model([Z, (X, lambda t: amplitude * jax.numpy.sin(t))], baths=bath)
    return tj.solve(model, [1, 0], tj.Grid.from_times(np.arange(4.0)), 3, observables=[Z], **how)

plan = tj.sweep(run, np.array([0.5, 0.6]), tol=1e-2).plan
slope = jax.jit(jax.grad(lambda a: run(a, plan=plan).expect[0, -1]))(0.5)
print(json.dumps([events["cache_hits"], events["cache_misses"], float(slope)]))
"""


@pytest.mark.slow
def test_a_second_process_finds_everything_in_the_persistent_cache(tmp_path):
    def process(seed):
        variables = dict(
            JAX_COMPILATION_CACHE_DIR=str(tmp_path),
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
            PYTHONHASHSEED=seed,
        )
        command = [sys.executable, "-c", SCRIPT]
        output = subprocess.check_output(command, env=os.environ | variables, text=True)
        return json.loads(output.splitlines()[-1])

    (early_hits, misses, slope), second = process("1"), process("2")
    assert misses > 5 and second == [early_hits + misses, 0, slope]


def differentiated_steps(jaxpr):
    """A step of the integrator is a linear solve only where it has a derivative."""
    own = sum(equation.primitive.name == "custom_linear_solve" for equation in jaxpr.eqns)
    return own + sum(map(differentiated_steps, core.subjaxprs(jaxpr)))


def test_the_checks_of_a_plan_are_not_differentiated():
    def run(tunnelling=1.0, mixing=0.0, dt=0.5, **how):
        model = tj.Model([(X, tunnelling)], baths=tj.Bath.from_exponents(Z, [0.1], [1.0]))
        return tj.solve(model, PLUS + mixing * (np.eye(2) / 2 - PLUS), tj.Grid(dt), 3, **how)

    plan, counts = run(tol=1e-3).plan, []
    for name in ("tunnelling", "mixing", "dt"):
        value = lambda x, name=name: run(**{name: x}, plan=plan).states[-1, 0, 0].real
        traced = jax.make_jaxpr(lambda x, value=value: jax.jvp(value, (x,), (x,)))(0.5)
        counts.append(differentiated_steps(traced.jaxpr))
    # One in the loop for the value, and two in that for the slope. Each check would add three.
    assert counts == [3, 3, 3]


def test_a_program_that_ignores_the_error_leaves_out_the_checks():
    def run(amplitude, **how):
        bath = tj.Bath(Z, tj.densities.Ohmic(0.02, 4.0), 0.5)
        model = tj.Model([Z, (X, tj.Cosine(amplitude, 2.0))], baths=bath, bath_method="hierarchy")
        return tj.solve(model, PLUS, tj.Grid.from_times(np.arange(3.0)), 2, **how)

    plan = run(0.5, tol=1e-2).plan
    lowered = lambda field: jax.jit(lambda a: getattr(run(a, plan=plan), field)).lower(0.5)
    loops = [lowered(field).as_text().count("stablehlo.while") for field in ("states", "error")]
    assert 0 < 3 * loops[0] <= loops[1]
