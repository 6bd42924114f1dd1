"""Objects as HDF5 groups. The layout follows their fields, and docs/files.md describes it."""

import dataclasses
import enum
import types
import typing
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import AbstractArray

from .._core.errors import TTMError
from .classes import CLASSES, require_fit
from .hdf5 import Reader, attribute, is_group, path_of

if TYPE_CHECKING:
    from h5py import Group

VERSION = 2
_TUPLE = "tuple"
_NUMBERS = (bool, int, float, complex)


class _Field(NamedTuple):
    name: str
    static: bool
    default: object


def _fields(cls: type) -> list[_Field]:
    if dataclasses.is_dataclass(cls):
        listed = [f for f in dataclasses.fields(cls) if f.metadata.get("saved", True)]
        return [_Field(f.name, f.metadata.get("static", False), f.default) for f in listed]
    names, defaults = vars(cls)["_fields"], vars(cls)["_field_defaults"]
    return [_Field(name, False, defaults.get(name, dataclasses.MISSING)) for name in names]


def class_name(obj: object) -> str | None:
    """The name under which a file holds such an object, if it can."""
    return next((name for name, cls in CLASSES.items() if type(obj) is cls), None)


def write_array(group: "Group", name: str, value: object) -> None:
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TTMError(
            f"`obj` cannot be saved: its field `{name}` does not hold numbers. "
            "For a gradient, save the arrays that you need with numpy.savez."
        )
    # Checksums need chunks, which scalars and empty arrays cannot have.
    group.create_dataset(name, data=array, fletcher32=array.ndim > 0 and array.size > 0)


def _write_value(group: "Group", name: str, value: object, static: bool) -> None:
    if value is None:
        return
    if class_name(value):
        write_object(group.create_group(name), value, static)
    elif isinstance(value, enum.Enum) and static:
        group.attrs[name] = value.value
    elif isinstance(value, tuple):
        kinds = {type(item) for item in value}
        if static and len(kinds) == 1 and issubclass(kinds.pop(), _NUMBERS):
            write_array(group, name, value)
            return
        items = group.create_group(name)
        items.attrs.update({"class": _TUPLE, "length": len(value)})
        for index, item in enumerate(value):
            _write_value(items, str(index), item, static)
    elif static and isinstance(value, (str, np.generic, *_NUMBERS)):
        group.attrs[name] = value
    else:
        write_array(group, name, value)


def write_object(group: "Group", obj: object, static: bool = False) -> None:
    """All within a static field is static too, and must come back as plain, hashable values."""
    require_fit(obj)
    group.attrs["class"] = class_name(obj)
    for field in _fields(type(obj)):
        _write_value(group, field.name, getattr(obj, field.name), static or field.static)


def _as_hinted(value: object, hint: Any) -> object:
    """The value as its annotation has it, or else a ValueError."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        for option in arguments:
            try:
                return _as_hinted(value, option)
            except ValueError:
                continue
        fits = False
    elif origin is tuple and isinstance(value, tuple):
        hints = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return tuple(_as_hinted(*pair) for pair in zip(value, hints, strict=True))
    elif origin is not None:
        fits = origin is typing.Literal and isinstance(value, str | int) and value in arguments
    elif hint is Any:
        fits = True
    elif issubclass(hint, enum.Enum):
        return hint(value)
    elif issubclass(hint, AbstractArray):
        fits = isinstance(value, np.ndarray | np.generic)
    elif hint in _NUMBERS[2:]:
        fits = type(value) in _NUMBERS[1 : _NUMBERS.index(hint) + 1]
    else:
        fits = type(value) is hint if hint in _NUMBERS else isinstance(value, hint)
    if not fits:
        raise ValueError(hint)
    return value


def _read_value(reader: Reader, group: "Group", name: str, version: int, static: bool) -> object:
    if name not in list(group):
        return attribute(group, name) if static else None
    if not is_group(group, name):
        array = reader.array(group, name)
        return tuple(array.ravel().tolist()) if static else array
    inner = group[name]
    if attribute(inner, "class") != _TUPLE:
        return read_object(reader, inner, version, static)
    length = attribute(inner, "length")
    if not isinstance(length, int):
        raise TTMError(f"{inner.name!r} has lost its length. Write the file again.")
    reader.take(8 * max(0, length))
    return tuple(_read_value(reader, inner, str(k), version, static) for k in range(length))


def read_object(reader: Reader, group: "Group", version: int, static: bool = False) -> object:
    """The object in a group. No constructor runs, as when JAX rebuilds a pytree."""
    label = attribute(group, "class")
    if label not in CLASSES:
        raise TTMError(f"it holds a {label!r}, which this release does not know. Upgrade ttmjax.")
    cls: Any = CLASSES[label]
    hints, values = typing.get_type_hints(cls, localns=dict(CLASSES)), {}
    for name, is_static, default in _fields(cls):
        value = _read_value(reader, group, name, version, static or is_static)
        optional = version == VERSION and type(None) in typing.get_args(hints[name])
        if value is None and default is not dataclasses.MISSING and not optional:
            values[name] = default
            continue
        try:
            values[name] = _as_hinted(value, hints[name])
        except ValueError:
            fault = f"{name!r} of {group.name!r} has the wrong type"
            if value is None:
                fault = f"{path_of(group, name)!r} is missing, so the file is incomplete"
            raise TTMError(f"{fault}. Write the file again.") from None
    if issubclass(cls, tuple):
        return cls(**values)
    obj = object.__new__(cls)
    unsaved = {field.name: field.default for field in dataclasses.fields(cls)}
    for name, value in (unsaved | values).items():
        object.__setattr__(obj, name, value)
    require_fit(obj)
    return obj
