"""The plan of a pass as a line of text, for a checkpoint and for other processes."""

import dataclasses
import json
from typing import Any, NamedTuple

import numpy as np

from ..._core import compression_plan, hierarchy_plan, plan
from ..._core.errors import TTMError


class Choice(NamedTuple):
    """The plan of a pass, and the members that are no longer tried."""

    plan: plan.Plan
    dropped: tuple[int, ...]


def _fields(kind: type) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", ())


# Reading builds these plain records and nothing else.
_RECORDS = {"Choice": Choice} | {
    name: kind
    for module in (plan, hierarchy_plan, compression_plan)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and kind.__module__ == module.__name__
}


def _plain(value: Any) -> Any:
    if names := _fields(type(value)):
        return {type(value).__name__: {name: _plain(getattr(value, name)) for name in names}}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _built(value: Any) -> Any:
    if isinstance(value, dict):
        [(kind, fields)] = value.items()
        return _RECORDS[kind](**{name: _built(field) for name, field in fields.items()})
    return tuple(map(_built, value)) if isinstance(value, list) else value


def to_note(choice: Choice) -> str:
    return json.dumps(_plain(choice))


def from_note(note: str) -> Choice:
    try:
        plan, dropped = _built(json.loads(note))
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise TTMError(
            "`checkpoint` holds a plan that this version of ttmjax cannot read. Give another path, "
            "or delete the file to start again."
        ) from error
    return Choice(plan, dropped)
