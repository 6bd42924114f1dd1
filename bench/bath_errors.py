"""The reported error against the true one, for seeded models with baths.

Usage: `python bench/bath_errors.py [first seed] [last seed]`. The truth is QuTiP's HEOM solver,
with more terms and depth until its own error is below half of our reported error.
"""

import sys
from pathlib import Path

import jax
from harness import print_header, print_row

import ttmjax as tj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from bath_answers import converged, random_problem, trace_distance

jax.config.update("jax_enable_x64", True)

STEPS, COMPARED = 400, 24


def main(first: int = 0, last: int = 29) -> None:
    print_header(
        "seed", "levels", "driven", "terms", "operators", "tol", "reported", "true", "QuTiP's"
    )
    ratios = []
    for seed in range(first, last + 1):
        model, rho0, grid, reference = random_problem(seed)
        tol = 1e-4 if len(model.baths) == 1 else 1e-3
        result = tj.solve(model, rho0, grid, STEPS, tol=tol)
        truth, doubt = converged(reference, result.times[: COMPARED + 1], result.error / 2)
        true, plan = trace_distance(result.states[: COMPARED + 1], truth), result.plan.hierarchy
        errors = (f"{float(error):.1e}" for error in (tol, result.error, true, doubt))
        print_row(seed, model.dims[0], model.driven, plan.terms, plan.operators, *errors)
        ratios.append(float(true / result.error))
    print(f"\nTrue over reported error: {min(ratios):.2f} to {max(ratios):.2f}")
    sys.exit(max(ratios) > 1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
