"""The reported error of compressed baths against the true one, for seeded models.

Usage: `python bench/compression_errors.py [first seed] [last seed]`. The truth is a closed form,
or QuTiP's HEOM solver at a depth where it changes by less than a tenth of our reported error.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from harness import print_header, print_row

import ttmjax as tj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from bath_answers import trace_distance
from compression_problems import problem

jax.config.update("jax_enable_x64", True)


def main(first: int = 0, last: int = 63) -> None:
    print_header("seed", "model", "levels", "rank", "tol", "reported", "true", "the truth's")
    ratios, excesses = [], []
    for seed in range(first, last + 1):
        name, model, rho0, grid, steps, compared, truth = problem(seed)
        tol = 1e-4 if len(rho0) == 2 and len(model.baths) == 1 and "line" not in name else 1e-3
        result = tj.solve(model, rho0, grid, steps, tol=tol, throw=False, max_seconds=60)
        states, doubt = truth(result.error / 10)
        found = np.nan_to_num(np.asarray(result.states)[compared], posinf=0, neginf=0)
        true = min(2, trace_distance(found, states))  # a failed run reports 2
        errors = (f"{float(error):.1e}" for error in (tol, result.error, true, doubt))
        print_row(seed, name, len(rho0), result.plan.hierarchy.operators, *errors)
        excesses.append(float((true - doubt) / result.error))
        if true > doubt:  # otherwise the truth is too rough to show our error
            ratios.append(float(true / result.error))
    print(f"\nTrue over reported error: at most {max(excesses):.2f}", end=", ")
    print(f"with a median of {np.median(ratios):.3f} in the {len(ratios)} that the truth resolves")
    sys.exit(max(excesses) > 1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
