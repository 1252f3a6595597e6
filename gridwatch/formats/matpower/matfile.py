"""MATPOWER cases saved as MATLAB .mat files, either as a struct or as separate variables."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from gridwatch import files
from gridwatch.errors import InputError
from gridwatch.formats.matpower.tables import network_from_tables
from gridwatch.network.model import Network

_HEADER_BYTES, _COMPRESSED = 128, 15


def read_matfile(file: Path) -> Network:
    content = files.read_bytes(file)
    if content.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's format 7.3 is not read; use save('case.mat', 'mpc', '-v7')", file)
    try:
        _require_modest_size(content, file)
        variables = loadmat(io.BytesIO(content), simplify_cells=True)  # type: ignore[arg-type]
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"not a readable MATLAB file ({error})", file) from error
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if "mpc" in cases or len(cases) == 1:
        fields = cases.get("mpc") or next(iter(cases.values()))
    elif cases:
        raise InputError(f"it holds several cases ({', '.join(cases)}); name the one to use mpc", file)
    elif "bus" in variables:
        fields = {name: value for name, value in variables.items() if not name.startswith("__")}
    else:
        raise InputError("it holds no MATPOWER case: no variable has a bus table", file)
    return network_from_tables({name: _field(value) for name, value in fields.items()}, str(file))


def _field(value: Any) -> object:
    """Loading squeezes a table of one row into a vector, and leaves cells of text as arrays."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind in "OU":
        return [item if isinstance(item, str) else "" for item in value.ravel().tolist()]
    return np.atleast_2d(value.real.astype(float)) if value.size else np.zeros((0, 0))


def _require_modest_size(content: bytes, file: Path) -> None:
    """Each variable may be compressed by itself, and SciPy would unpack it whatever its size."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    at, room = _HEADER_BYTES, files.MAX_BYTES
    while order and at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind == _COMPRESSED:
            room -= len(zlib.decompressobj().decompress(content[at + 8 : at + 8 + size], room + 1))
            if room < 0:
                raise files.too_large(files.MAX_BYTES, file)
        at += 8 + size
