"""Compare our integrator with diffrax's of the same order, on the paper's one-period propagator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import problems
from harness import Job, measure, print_header, print_row, rounded

jax.config.update("jax_enable_x64", True)


def propagator(library: str, gradient: bool) -> Job:
    import diffrax

    import ttmjax as tj

    swap = np.arange(16).reshape(4, 4).T.ravel()
    real = lambda superoperator: superoperator.real + superoperator.imag[:, swap]
    free, _, jump = problems.paper_operators(0.0)
    coupled, drive, _ = problems.paper_operators(1.0)
    fixed, coupling, driven = map(
        real,
        (problems.liouvillian(free, jump), *map(problems.liouvillian, (coupled - free, drive))),
    )

    def theirs(g: Any) -> Any:
        # Of diffrax's adjoints, only this one has both forward and reverse mode.
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: (fixed + g * (coupling + jnp.cos(2 * t) * driven)) @ y),
            diffrax.Dopri8(),
            0.0,
            np.pi,
            None,
            jnp.eye(16),
            stepsize_controller=diffrax.PIDController(rtol=0, atol=3e-11),
            adjoint=diffrax.DirectAdjoint(),
            max_steps=2**14,
            throw=False,
        ).ys[0, 0, 0]

    ours = lambda g: tj.propagator(tj.models.two_qubits(coupling=g)[0], np.pi)[0, 0].real
    function = ours if library == "ttmjax" else theirs
    run = jax.jit(jax.value_and_grad(function) if gradient else lambda g: (function(g),))
    truth = lambda: tj.propagator(tj.models.two_qubits()[0], np.pi, accuracy=1e-13)[0, 0].real
    return Job(lambda: run(2.0), lambda result: abs(result[0] - truth()))


if __name__ == "__main__":
    print_header("integrator", "gradient", "time (ms)", "compile (s)", "error of one element")
    for gradient in (False, True):
        for library in ("ttmjax", "diffrax"):
            timing = measure(propagator, library, gradient)
            costs = rounded(1e3 * timing.seconds), f"{timing.compile_seconds:.1f}"
            print_row(library, "yes" if gradient else "no", *costs, f"{timing.error:.0e}")
