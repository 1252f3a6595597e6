"""JSON as gridwatch writes it: compact, with fixed keys, and without the NaN that strict parsers refuse."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields
from datetime import datetime
from functools import cached_property
from operator import attrgetter
from typing import Any, Generic, TypeVar

import numpy as np

Json = dict[str, Any]
_Value = TypeVar("_Value")


class Codec(Generic[_Value]):
    """The keys under which a dataclass is stored and published.

    A key holds the field of its own name, or the field that `renamed` gives for it. Renaming a field without
    saying so here fails at import, so it cannot change a format by accident.
    """

    def __init__(self, kind: type[_Value], keys: str, **renamed: str) -> None:
        self._kind = kind
        self._fields = {key: renamed.get(key, key) for key in keys.split()}
        self._read = attrgetter(*self._fields.values())
        if absent := set(self._fields.values()) - {field.name for field in fields(kind)}:  # type: ignore[arg-type]
            raise TypeError(f"{kind.__name__} has no field {min(absent)!r}")

    def encode(self, value: _Value) -> Json:
        return {
            key: field.isoformat() if isinstance(field, datetime) else field
            for key, field in zip(self._fields, self._read(value), strict=True)
        }

    def decode(self, document: Json) -> _Value:
        """Raises ValueError. A key that is absent takes its field's default."""
        given = {name: document[key] for key, name in self._fields.items() if key in document}
        value: _Value = self._adapter.validate_python(given)
        return value

    @cached_property
    def _adapter(self) -> Any:
        from pydantic import TypeAdapter  # `gridwatch bound` starts quicker without it

        return TypeAdapter(self._kind)


def json_fields(values: Mapping[Any, Any]) -> Json:
    return {key: value.isoformat() if isinstance(value, datetime) else value for key, value in values.items()}


def to_json(value: object) -> str:
    try:
        return json.dumps(value, separators=(",", ":"), allow_nan=False, default=_plain)
    except ValueError:
        loose = json.loads(json.dumps(value, default=_plain), parse_constant=lambda _: None)
        return json.dumps(loose, separators=(",", ":"))


def quick_json(value: object) -> str:
    """`to_json` in a fifth of the time, for documents whose times are text already."""
    from pydantic_core import PydanticSerializationError
    from pydantic_core import to_json as to_bytes

    try:
        return to_bytes(value, inf_nan_mode="null", fallback=_plain).decode()
    except PydanticSerializationError:  # such as for half of a surrogate pair in a name
        return to_json(value)


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _plain(value: object) -> object:
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} has no JSON form")
