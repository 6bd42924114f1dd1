"""The `ttmjax` command: inspect a file of maps, or propagate a state with them."""

import argparse
import ast
import dataclasses
import math
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import Complex

import ttmjax as tj

from ._core.checks.arguments import as_array
from ._io.export import SUFFIXES, export, require_output, write_csv
from ._io.file_sets import find_files
from ._io.paths import MAX_BYTES
from ._io.storage import is_saved

# The library's words for what the command line has as options.
_OPTIONS = re.compile(
    r"`(run|dataset|dt|period|transient|stacking|order|max_bytes|memory|steps|save_every)`"
)
_PHRASES = {
    "`grid` with their period and transient": "--dt, --period and --transient",
    "`grid` with its t0": "--dt and --t0",
    "`history`": "--state",
    "keeps_trace=True": "--trace kept",
    "keeps_trace=False": "--trace lost",
    " in transfer_tensors or fit_tensors": "",
    " To evolve another operator linearly, pass operator=True.": "",
}
_LARGE_ERROR = 0.1
_NO_MEMORY = "there is not enough memory. Raise --save-every."
_DIVERGENCE_ADVICE = (
    "Maps of a driven process are needed from each phase of the drive, with --period; "
    "for others, try longer maps, another --memory, or --repair trace."
)


def _in_options(text: object) -> str:
    text = _OPTIONS.sub(lambda match: "--" + match[1].replace("_", "-"), str(text))
    for phrase, option in _PHRASES.items():
        text = text.replace(phrase, option)
    return re.sub(r'repair\("(\w+)"\)', r"--repair \1", text)


def _say(kind: str, message: object) -> None:
    print(f"ttmjax: {kind}: {' '.join(_in_options(message).splitlines())}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message}. See `{self.prog} --help`.")
        self.exit(2)


def _parser() -> argparse.ArgumentParser:
    shared = _Parser(add_help=False)
    files = (
        "maps as HDF5, .npy, .npz or text; or the runs of d^2 initial states, a file each; or a "
        "file for each element of the map, as 'U_{i}{j}{k}{l}.dat' or 'U_{row}_{column}.dat'"
    )
    shared.add_argument("files", nargs="+", metavar="FILE", help=files)
    add = shared.add_argument_group("reading the maps").add_argument
    add("--run", help="one of several runs, by number or a unique part of its name")
    add("--dataset", help="the array to read from each HDF5 or .npz file")
    add("--stacking", choices=("column", "row"), help="how a state is made a vector")
    add("--order", choices=("row", "column"), help="how a map's elements are listed")
    add("--dt", type=float, help="the time step, if the file has no times")
    add("--period", type=int, help="steps in a period of the drive; needs --dt")
    add("--transient", type=int, help="steps before the drive is periodic; needs --dt")
    add("--t0", type=float, help="the time at which the maps start; needs --dt")
    add("--max-bytes", type=int, default=MAX_BYTES, help="the size limit (default: 1 GiB)")
    group = shared.add_argument_group("making the tensors")
    group.add_argument("--repair", choices=("trace", "channel"), help="what to restore first")
    trace = "whether a change of the trace is noise or a real loss (default: as the maps show)"
    group.add_argument("--trace", choices=("kept", "lost"), help=trace)
    add = group.add_mutually_exclusive_group().add_argument
    add("--memory", type=int, help="how many tensors to use (default: all)")
    add("--fit", action="store_true", help="fit the tensors by validated least squares")
    add = shared.add_argument_group("the run").add_mutually_exclusive_group().add_argument
    add("--steps", type=int, help="the last step (default: ten times the maps' length)")
    add("--time", type=float, help="the last time, in the file's units")

    parser = _Parser(prog="ttmjax", description="Long-time dynamics from short-time maps.")
    commands = parser.add_subparsers(required=True, metavar="{inspect,propagate}")
    for name, command in (("inspect", _inspect), ("propagate", _propagate)):
        about = command.__doc__
        subparser = commands.add_parser(name, parents=[shared], help=about, description=about)
        subparser.set_defaults(command=command)
    add = commands.choices["propagate"].add_argument
    add("--state", default="0", help="a level (default: 0), a ket '[1, 1j]' or a density matrix")
    add("--save-every", type=int, default=1, help="keep the multiples of this step")
    add("-o", "--output", type=Path, help=f"{', '.join(SUFFIXES)} (default: CSV on stdout)")
    add("--force", action="store_true", help="write the states even if they diverge")
    return parser


def _read(args: argparse.Namespace) -> object:
    """The file's maps, or whatever else `save` wrote there."""
    file, *others = find_files(args.files).files
    if not others and is_saved(file):
        saved = tj.load(file, max_bytes=args.max_bytes)
        if not isinstance(saved, tj.Maps):
            return saved
    timing = {name: getattr(args, name) for name in ("period", "transient", "t0")}
    timing = {name: value for name, value in timing.items() if value is not None}
    if timing and args.dt is None:
        raise tj.TTMError(f"--{next(iter(timing))} needs the time step too. Add --dt.")
    return tj.read_maps(
        args.files,
        run=int(args.run) if args.run and args.run.isdecimal() else args.run,
        dataset=args.dataset,
        grid=tj.Grid(args.dt, **timing) if timing else None,
        dt=args.dt,
        stacking=args.stacking,
        order=args.order,
        max_bytes=args.max_bytes,
    )


def _tensors(source: object, args: argparse.Namespace) -> tuple[tj.Tensors, tj.Tensors]:
    """The tensors to run with, and all of them, as those past --memory tell the error."""
    if isinstance(source, tj.Maps):
        kept = None if args.trace is None else args.trace == "kept"
        maps = source.repair(args.repair) if args.repair else source
        tensors = (tj.fit_tensors if args.fit else tj.transfer_tensors)(maps, keeps_trace=kept)
    elif not isinstance(source, tj.Tensors):
        raise tj.TTMError(f"{args.files[0]} holds neither maps nor tensors. Name another file.")
    elif args.repair or args.fit or args.trace:
        raise tj.TTMError(
            f"--repair, --trace and --fit need maps, but {args.files[0]} holds tensors."
        )
    else:
        tensors = source
    return dataclasses.replace(tensors, array=tensors.array[:, : args.memory]), tensors


def _inspect(args: argparse.Namespace) -> None:
    """Say what a file holds, how physical its maps are, and whether they can be extended."""
    source = _read(args)
    print(f"reference of shape {source.shape}" if isinstance(source, np.ndarray) else source)
    if not isinstance(source, tj.Maps | tj.Tensors) or source.array.ndim > 4:
        return
    if isinstance(source, tj.Maps):
        print(f"\n{_in_options(source.physicality())}")
    steps = _steps(args, source)
    diagnosis = tj.diagnose(_tensors(source, args)[1], args.memory, steps=steps)
    print(f"\nFor a run of {steps} steps:\n{diagnosis}")
    if not diagnosis.stable:
        print(f"\nPropagation diverges. {_DIVERGENCE_ADVICE}")


def _state(text: str, d: int) -> Complex[np.ndarray, "..."]:
    try:
        value = ast.literal_eval(text.strip())
    except (ValueError, SyntaxError, TypeError):
        value = None
    if type(value) is int and 0 <= value < d:
        return np.eye(d, dtype=complex)[value]
    if not isinstance(value, list | tuple):
        raise tj.TTMError(
            f"--state is {text!r:.60}. Give a level from 0 to {d - 1}, a ket such as '[1, 1j]', "
            "or a density matrix such as '[[0.5, 0], [0, 0.5]]'."
        )
    state = np.asarray(as_array(value, "history", complex))
    if state.ndim == 1 and state.any():
        return state / np.linalg.norm(state)
    # The library would evolve other operators too, but here they are slips of the pen.
    if state.ndim != 2 or state.shape != (d, d) or abs(np.trace(state) - 1) > 0.01:
        raise tj.TTMError(f"--state must be a nonzero ket, or a ({d}, {d}) matrix of trace 1.")
    return state


def _steps(args: argparse.Namespace, source: tj.Maps | tj.Tensors) -> int:
    grid = source.grid
    if args.time is None:
        default = 10 * source.array.shape[-3] if grid.points is None else grid.starts
        return default if args.steps is None else args.steps
    if not grid.t0 <= args.time < math.inf or grid.points is not None:
        raise tj.TTMError(f"--time needs an even grid, and a finite time from {grid.t0} on.")
    return round(float((args.time - grid.t0) / grid.dt))


def _propagate(args: argparse.Namespace) -> None:
    """Extend the dynamics of one state, and write it as CSV, HDF5 or a plot."""
    if args.output is not None:
        output = args.output = args.output.expanduser()
        inputs = filter(Path.exists, find_files(args.files).files)
        if output.exists() and any(map(output.samefile, inputs)):
            raise tj.TTMError(f"{output} is the input, which would be lost. Name another output.")
        require_output(output)
    source = _read(args)
    used, tensors = _tensors(source, args)
    state = _state(args.state, tensors.dimension)
    steps = _steps(args, source if isinstance(source, tj.Maps) else tensors)
    diagnosis = tj.diagnose(tensors, args.memory, steps=steps)
    solution = tj.propagate(used, state, steps, save_every=args.save_every, throw=False)
    status = tj.Status(int(solution.status))
    if status not in (tj.Status.OK, tj.Status.UNPHYSICAL):
        raise tj.TTMError(status.message)
    # Up to the memory the states are the maps' own, however unstable the recursion is.
    if status == tj.Status.UNPHYSICAL or (steps > used.memory and not diagnosis.stable):
        cause = "the states become unphysical" if diagnosis.stable else "the recursion diverges"
        fault = f"{cause} (spectral radius {diagnosis.spectral_radius:.6g}). {_DIVERGENCE_ADVICE}"
        if not args.force:
            raise tj.TTMError(f"{fault} --force writes the states anyway.")
        _say("warning", fault)
    elif steps > used.memory and not diagnosis.error <= _LARGE_ERROR:
        _say("warning", f"the error is {diagnosis.doubt or 'large'}. {_DIVERGENCE_ADVICE}")
    if args.output is None:
        write_csv(sys.stdout, solution)
    else:
        export(args.output, dataclasses.replace(solution, error=diagnosis.error))
    error = f"{diagnosis.error:.2g}" if np.isfinite(diagnosis.error) else "unknown"
    last = steps - steps % args.save_every
    _say("done", f"{last} steps with a memory of {used.memory}; estimated error {error}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            args.command(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has had enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except (tj.TTMError, OSError, ImportError, MemoryError, UnicodeError) as error:
        _say("error", str(error) or _NO_MEMORY)
        return 1
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
            raise
        _say("error", _NO_MEMORY)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
