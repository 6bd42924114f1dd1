"""A sweep that meets a tolerance: all members on one plan, then those that miss on larger ones."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._core.checks.arguments import as_positive
from ..._core.checks.tracing import is_key
from ..._core.errors import TTMError, TTMRuntimeWarning, warn
from ..._core.status import Status
from ..._core.watch import current_watch
from ..._dilated.convergence.joint_state import JointState
from ..._dilated.convergence.loop import can_search
from .checkpoint import Section
from .host import Settings, require_room, sweep_on_host
from .member import Batch, checked_leaves, trace_batch
from .notes import Choice, from_note, to_note
from .planner import Planner
from .processes import Processes, to_host

_MOST_PASSES, _NAMED = 8, 20
# No plan mends these.
_FINAL = [Status.OK, Status.INVALID_INPUT, Status.NOT_PERIODIC]
_TRACED = (
    "With `tol` a sweep chooses sizes, so it cannot run under jit, vmap or grad. Outside them, "
    "take plan = sweep(..., tol=...).plan, and let the function pass plan=plan inside."
)


class _Results(NamedTuple):
    """The flat results of some members, and the batch that says what they mean."""

    batch: Batch
    arrays: list[np.ndarray]

    @property
    def status(self) -> Int[np.ndarray, " members"]:
        return self.arrays[-1]

    def tree(self) -> PyTree:
        return self.batch.rebuild(self.arrays[:-1])

    def errors(self) -> Float[np.ndarray, " members"]:
        """The largest in any field named `error`. An unknown one is infinite."""
        worst = np.zeros(len(self.status))
        for path, leaf in jax.tree.leaves_with_path(self.tree()):
            if jax.tree_util.keystr(path[-1:], simple=True) == "error":
                worst = np.maximum(worst, np.reshape(leaf, (len(worst), -1)).max(1, initial=0))
        return np.where(np.isnan(worst), np.inf, worst)

    def mixes_with(self, other: Batch) -> bool:
        """Whether rows of both fit one result. States of baths mean nothing at another size."""

        def form(batch: Batch) -> list[object]:
            is_state = lambda node: isinstance(node, JointState)
            rows = [np.empty((0, *x.shape), x.dtype) for x in batch.outputs[:-1]]
            states = filter(is_state, jax.tree.leaves(batch.rebuild(rows), is_state))
            return [(x.shape, x.dtype) for x in rows] + [state.size for state in states]

        return form(self.batch) == form(other)

    def improved(self, new: "_Results", rows: Int[np.ndarray, " k"]) -> "_Results":
        """With the better of the two results for each of these members. It reuses the arrays."""
        better = (new.status == Status.OK) | (new.errors() < self.errors()[rows])
        for array, update in zip(self.arrays, new.arrays, strict=True):
            array[rows[better]] = update[better]
        return _Results(new.batch if better.any() else self.batch, self.arrays)


class _Passes:
    """Each is one plan on some members. The leading process chooses, and keeps the checkpoint."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        parameters: PyTree,
        tol: float,
        settings: Settings,
        section: Section | None,
    ) -> None:
        self.function, self.parameters, self.tol = function, parameters, tol
        self.settings, self.section = settings, section
        self.processes = Processes(settings.devices)

    def choose(self, search: Callable[[], Choice | None]) -> Choice | None:
        """The plan that the checkpoint has for the next pass, or else a new one."""

        def note() -> str:
            saved = self.section.saved_note() if self.section else ""
            if saved and from_note(saved).plan.tol != self.tol:
                raise TTMError(
                    f"`checkpoint` belongs to a sweep with tol={from_note(saved).plan.tol:g}. It "
                    "was left as it is. Give another path, or delete the file to start again."
                )
            return saved or (to_note(choice) if (choice := search()) else "")

        text = self.processes.ask_leader(note)
        self.section = self.section and self.section._replace(note=text)
        return from_note(text) if text else None

    def trace(self, choice: Choice, rows: Int[np.ndarray, " k"]) -> Batch:
        chosen = jax.tree.map(lambda x: x[rows], self.parameters)
        batch = trace_batch(functools.partial(self.function, plan=choice.plan), chosen)
        if batch.traced:
            raise TTMError(_TRACED)
        require_room(batch)
        return batch

    def out_of_time(self) -> bool:
        watch = current_watch()
        return watch.max_seconds < np.inf and self.processes.ask_leader(watch.runs_out)

    def run(self, batch: Batch, dispensable: bool) -> _Results:
        stops = self.out_of_time if dispensable else lambda: False
        arrays, done, end = sweep_on_host(batch, self.settings, self.section, stops)
        self.section = self.section and self.section._replace(begin=end)
        return _Results(batch, [array[:done] for array in arrays])


def _name_failures(results: _Results, tol: float, refusals: dict[int, TTMError]) -> None:
    status, errors, watch = results.status, results.errors(), current_watch()
    lines = [f"{np.count_nonzero(status):,} of {len(status):,} members do not meet tol={tol:g}."]
    for code in np.unique(status[status != Status.OK]).tolist():
        members = np.flatnonzero(status == code)
        named = ", ".join(map(str, members[:_NAMED])) + ", …" * (len(members) > _NAMED)
        worst = errors[members].max()
        known = f", with errors of up to {worst:.1e}" if 0 < worst < np.inf else ""
        lines.append(f"{Status(code).name}: {named}{known}.")
    if watch.ran_out:
        lines.append(f"max_seconds={watch.max_seconds:g} ran out, so more time may help.")
    lines.append("To learn why, call the function on one of them with this tol.")
    lines += [f"Member {k}: {error}" for k, error in refusals.items() if status[k]][:1]
    warn(" ".join(lines), TTMRuntimeWarning)


def sweep_to_tolerance(
    function: Callable[..., PyTree],
    parameters: PyTree,
    tol: float,
    settings: Settings,
    section: Section | None,
) -> tuple[PyTree, Int[Array, " members"]]:
    """The results, which show the last plan that any of them came from, and their statuses."""
    everyone = np.arange(len(checked_leaves(function, parameters)[0][0]))
    if not can_search(parameters, tol):
        raise TTMError(_TRACED)
    if not len(everyone):
        raise TTMError("`parameters` has no members, so no plan can be made. Give at least one.")
    tol = float(as_positive(tol, "tol"))
    parameters = jax.tree.map(lambda x: x if is_key(x) else to_host(x), parameters)
    planner = Planner(function, parameters, tol)
    passes = _Passes(function, parameters, tol, settings, section)
    choice = passes.choose(lambda: planner.first(len(everyone)))
    assert choice is not None
    results, growth = passes.run(passes.trace(choice, everyone), False), 1
    current_watch().noticed = True  # the wait so far was the sweep's, and says nothing of a search
    for _ in range(_MOST_PASSES - 1):
        missed = np.setdiff1d(everyone[~np.isin(results.status, _FINAL)], choice.dropped)
        if not len(missed):
            break
        by_error = missed[np.argsort(results.errors()[missed], kind="stable")]
        choice = passes.choose(functools.partial(planner.next, by_error, choice.dropped, growth))
        if choice is None:
            break
        missed, failed = np.setdiff1d(missed, choice.dropped), np.count_nonzero(results.status)
        batch = passes.trace(choice, missed)
        if results.mixes_with(batch):
            new = passes.run(batch, True)
            results = results.improved(new, missed[: len(new.status)])
        else:
            new = passes.run(batch := passes.trace(choice, everyone), True)
            if len(new.status) == len(everyone) and np.count_nonzero(new.status) < failed:
                results = new
        if len(new.status) < batch.members:
            break
        # A plan that serves few but its own member has too little to spare.
        growth *= 2 if 2 * (failed - np.count_nonzero(results.status)) < len(missed) else 1
    if results.status.any():
        _name_failures(results, tol, planner.refusals)
    outputs = jax.device_put(results.arrays)
    return results.batch.rebuild(outputs[:-1]), outputs[-1]
