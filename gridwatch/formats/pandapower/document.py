"""Load a pandapower file without running anything that it names.

pandapower's loader imports the module and calls the class given for each object in a file. So the names
are checked first, and pandapower then gets a copy that holds only tables of plain values.
"""

import json
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridwatch import files
from gridwatch.errors import InputError, import_extra
from gridwatch.formats.rows import Row, rows_of

_KNOWN_PACKAGES = ("pandapower", "simbench", "pandas", "numpy", "geopandas", "geojson", "shapely", "networkx")
_KNOWN_BUILTINS = ("tuple", "set", "frozenset", "complex", "list", "dict", "int", "float", "str", "bool")
_SETTINGS = ("version", "format_version", "name", "f_hz", "sn_mva", "sn_kva", "user_pf_options", "parameters")
_NOT_ELECTRICAL = ("std_types", "profiles", "loadcases", "measurement", "group", "output_writer", "dtypes")
_MAY_NAME_A_MODULE = re.compile(r"_module|\\u00[5-7]")  # plainly, or with its letters escaped
_INDEXES = ("Index", "RangeIndex", "Int64Index")
_OBJECT_TABLES = ("controller", "protection")


@dataclass(frozen=True)
class Net:
    file: Path
    settings: Row  # f_hz and sn_mva
    options: Row  # the power flow options saved with the network
    tables: dict[str, list[Row]]

    def rows(self, table: str) -> list[Row]:
        return self.tables.get(table, [])


def read_document(file: Path) -> Net:
    try:
        content, objects = _content(file)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"not valid JSON: {error.msg}", file, place) from error
    except RecursionError as error:
        raise InputError("the JSON is nested too deeply", file) from error
    with _quiet():
        pandapower = import_extra("pandapower", "pandapower", "Reading a pandapower network")
        try:
            # Tables of objects stay out of the conversion between versions, which would look inside them.
            apart = {name: content.pop(name) for name in _OBJECT_TABLES if _is_frame(content.get(name))}
            net = pandapower.from_json_string(_as_json(content), convert=True)
            frames = {**net, **pandapower.from_json_string(json.dumps(apart))}
        except Exception as error:  # the loader lets whatever pandas raises through
            raise InputError(f"pandapower cannot load it: {type(error).__name__}: {error}", file) from error
    for name in ("bus", "line", "trafo", "trafo3w", "switch", "load", "sgen", "gen", "ext_grid"):
        if not hasattr(frames[name], "columns"):
            raise InputError("this is not a table that pandapower can load", file, name)
    options = frames.get("user_pf_options")
    return Net(
        file,
        Row(file, "network", "settings", {name: frames[name] for name in ("f_hz", "sn_mva")}),
        Row(file, "network", "user_pf_options", options if isinstance(options, dict) else {}),
        {
            name: rows_of(frame, file, name)
            for name, frame in frames.items()
            if hasattr(frame, "columns") and _is_electrical(name)
        }
        | objects,
    )


def _content(file: Path) -> tuple[dict[str, Any], dict[str, list[Row]]]:
    """The network's settings and tables by name, free of objects; and its controls and results, as data."""
    top = json.loads(files.read_text(file))
    if isinstance(top, dict) and "_module" in top:
        _check_name(top, file, None)
        top = _inner(top)
    if not isinstance(top, dict) or "bus" not in top:
        raise InputError("not a pandapower network: it has no bus table", file)
    content = {}
    for name, value in top.items():
        _check_names(value, file, name)
        if name in _SETTINGS:
            content[name] = _plain(value)
        elif _is_electrical(name) and _is_frame(value):
            content[name] = _plain_frame(value, file, name)
        elif _is_electrical(name) and isinstance(value, dict) and not _is_frame(top["bus"]):
            content[name] = _plain(value)  # before pandapower 2, tables were bare dictionaries
        elif name in ("line", "trafo", "trafo3w", "switch", "load", "sgen", "gen", "shunt", "impedance"):
            raise InputError("this is not a table", file, name)
    wanted = (name for name in ("controller", "characteristic") if _is_frame(top.get(name)))
    objects = {name: _object_rows(top[name], file, name) for name in wanted}
    for name in ("res_bus", "bus_geodata"):  # only compared with or drawn, so bad ones are no reason to stop
        if isinstance(top.get(name), dict):
            with suppress(InputError):
                objects[name] = _object_rows(top[name], file, name)
    return content, objects


def _object_rows(marked: dict[str, Any], file: Path, name: str) -> list[Row]:
    """Each row with the stored attributes of its object as further cells, and its class's name as `class`."""
    try:
        table = _inner(marked)
        if marked.get("orient") == "columns":
            columns, index = list(table), list(next(iter(table.values()), ()))
            data = [[table[column][key] for column in columns] for key in index]
        else:
            columns, index, data = table["columns"], table["index"], table["data"]
        rows = []
        for key, values in zip(index, data, strict=True):
            cells = dict(zip(columns, values, strict=True))
            stored = cells.pop("object", None) or cells.pop("controller", None)
            if isinstance(stored, dict) and isinstance(attributes := _inner(stored), dict):
                cells = {**attributes, **cells, "class": stored.get("_class")}
            plain = {column: _plain(value) for column, value in cells.items()}
            rows.append(Row(file, name, str(key), {c: v for c, v in plain.items() if v is not None}))
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError("this is not a table of objects", file, name) from error
    return rows


def _as_json(content: dict[str, Any]) -> str:
    if not _is_frame(content.get("bus")):
        return json.dumps(content)
    return json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": content})


def _is_electrical(name: str) -> bool:
    left_out = name.startswith(("_", "res_")) or name.endswith(("_geodata", "characteristic", "_spline"))
    return not left_out and name not in _NOT_ELECTRICAL


def _is_frame(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _inner(marked: dict[str, Any]) -> Any:
    inner = marked.get("_object")
    return json.loads(inner) if isinstance(inner, str) else inner


def _check_name(marked: dict[str, Any], file: Path, place: str | None) -> None:
    module, name = str(marked["_module"]), str(marked.get("_class"))
    if module.split(".")[0] not in _KNOWN_PACKAGES and not (module == "builtins" and name in _KNOWN_BUILTINS):
        raise InputError(
            f"it names {name!r} in the Python module {module!r}, which is not part of pandapower and is "
            "not imported; remove that object from the network and save it again",
            file,
            place,
        )


def _check_names(value: Any, file: Path, place: str) -> None:
    if isinstance(value, list):
        for item in value:
            _check_names(item, file, place)
    elif isinstance(value, dict):
        if "_module" in value:
            _check_name(value, file, place)
        for key, item in value.items():
            if key == "_object" and isinstance(item, str) and _MAY_NAME_A_MODULE.search(item):
                with _table_errors(file, place):
                    item = json.loads(item)
            _check_names(item, file, place)


def _plain_frame(marked: dict[str, Any], file: Path, name: str) -> dict[str, Any]:
    with _table_errors(file, name):
        table = _plain(_inner(marked))
    if not isinstance(table, dict):
        raise InputError("this is not a table", file, name)
    layout: dict[str, Any] = {key: _plain(marked[key]) for key in ("orient", "dtype") if key in marked}
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(table), **layout}


def _plain(value: Any) -> Any:
    """The value with NumPy's scalars and Python's tuples unwrapped, and None for any other object."""
    if isinstance(value, list):
        return [_plain(item) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _plain(item) for key, item in value.items()}
    if value["_module"] not in ("numpy", "builtins") and value.get("_class") not in _INDEXES:
        return None
    inner = _plain(value.get("_object"))
    if str(value.get("_class")).startswith("bool") and isinstance(inner, str):
        return inner.lower() == "true"
    return inner


@contextmanager
def _table_errors(file: Path, name: str) -> Iterator[None]:
    try:
        yield
    except json.JSONDecodeError as error:
        raise InputError(f"the table is not valid JSON: {error.msg}", file, name) from error


@contextmanager
def _quiet() -> Iterator[None]:
    """pandapower's notices about its own future are of no use to our users."""
    logging.getLogger("pandapower").setLevel(logging.getLogger("pandapower").level or logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
