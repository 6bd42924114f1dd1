"""Fitted tensors on maps from QuTiP's HEOM solver: their gain, and the error that they report.

Run `python bench/fit.py`. The estimate's constants were chosen on the models of even seeds, which
`--tuning` shows; the default is the odd ones. `--repeat N` draws N lengths and noises for each.
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import ttmjax as tj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import heom_maps

jax.config.update("jax_enable_x64", True)

MODELS, RUNS = 160, (128, 512, 4000)


def measure(sample: heom_maps.Sample) -> dict[str, np.ndarray]:
    maps = tj.Maps.from_superoperators(sample.known, tj.Grid(sample.dt), stacking="column")
    with warnings.catch_warnings(action="ignore"):
        fit = tj.fit_tensors(maps)
    errors = heom_maps.true_errors(fit.array[0], fit.opening, sample.true)
    plain = heom_maps.true_errors(heom_maps.plain_tensors(maps.array[0]), None, sample.true)
    return {
        "true": np.array([errors[:steps].max() for steps in RUNS]),
        "estimate": np.array([tj.diagnose(fit, steps=steps).error for steps in RUNS]),
        "plain": plain.max(),
        "noisy": np.array(sample.noise > 0),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--repeat", type=int, default=3)
    parser.add_argument("--verbose", action="store_true")
    args, rows = parser.parse_args(), []
    for seed in range(not args.tuning, MODELS, 2):
        run = heom_maps.drawn_run(seed, RUNS[-1])
        for repeat in range(args.repeat):
            sample = heom_maps.measured(seed + 1000 * repeat + 2 * (repeat % 2), *run)
            rows.append(row := measure(sample))
            if args.verbose or (row["estimate"] < row["true"])[row["true"] > 1e-8].any():
                figures = (row["plain"], row["true"][-1], row["estimate"][-1])
                print(
                    seed, sample.label, "plain {:.1e} fit {:.1e} estimate {:.1e}".format(*figures)
                )
    true, estimate, plain, noisy = (np.array([row[key] for row in rows]) for key in rows[0])

    print(f"\n{len(rows)} sets. Estimate over true error, where that is above 1e-8:")
    print("steps  finite  too low  least  median  9 in 10")
    for steps, actual, said in zip(RUNS, true.T, estimate.T, strict=True):
        ratios = (said / actual)[np.isfinite(said) & (actual > 1e-8)]
        print(
            f"{steps:5} {np.isfinite(said).mean():7.0%} {np.sum(ratios < 1):8} {ratios.min():6.2f}"
            f" {np.median(ratios):7.1f} {np.percentile(ratios, 90):8.0f}"
        )
    print(f"\nMedian errors over {RUNS[-1]} steps:\nnoise     plain   fitted  least gain")
    for label, chosen in (("none", ~noisy), ("some", noisy)):
        before, after = plain[chosen].clip(min=1e-10), true[chosen, -1].clip(min=1e-10)
        medians = f"{np.median(before):8.1e} {np.median(after):8.1e}"
        print(f"{label:6} {medians} {min(before / after):11.2f}")


if __name__ == "__main__":
    main()
