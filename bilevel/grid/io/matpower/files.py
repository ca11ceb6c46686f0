"""The fields of a MATPOWER case in a `.m` or a `.mat` file."""

import io
import re
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bilevel.errors import InputError
from bilevel.files.text import MAX_UNPACKED_BYTES, read_bytes, read_text
from bilevel.grid.io.matlab import evaluate
from bilevel.grid.io.matpower.case import Case
from bilevel.grid.io.matpower.octave import is_octave_text, read_octave

_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_COLUMN_NAMES = re.compile(r"%column_names%([^\n]*+)(?:\s++|%(?!column_names%)[^\n]*+)*+\w+\.(\w+)")
_MAT_HEADER_BYTES, _MAT_COMPRESSED = 128, 15


def read_m(path: Path) -> Case:
    """The case that a MATLAB function returns, or that a script defines."""
    source, text = str(path), read_text(path)
    script = evaluate(text, source)
    variables = script.variables
    if len(script.outputs) > 1:
        is_named = set(script.outputs) <= {*_VERSION_1_OUTPUTS, "area"}
        names = zip(
            script.outputs if is_named else _VERSION_1_OUTPUTS, script.outputs, strict=False
        )
        ours = {field: name for field, name in names if name in variables}
        fields = {field: variables[name] for field, name in ours.items()}
        lines = {field: script.row_lines.get((name,), []) for field, name in ours.items()}
        return Case({"version": "1", **fields}, source, lines)
    holder = script.outputs[0] if script.outputs else _holder(variables, source)
    struct = variables if holder is None else variables.get(holder)
    if not isinstance(struct, dict):
        raise InputError(f"{source} is not a MATPOWER case: its output {holder} is not a struct")
    prefix = () if holder is None else (holder,)
    lines = {key[-1]: rows for key, rows in script.row_lines.items() if key[:-1] == prefix}
    column_names = {name: names.split() for names, name in _COLUMN_NAMES.findall(text)}
    return Case(struct, source, lines, column_names)


def read_mat(path: Path) -> Case:
    """The case in a MAT-file: a struct, or the separate variables of version 1."""
    content = read_bytes(path)
    if is_octave_text(content):
        variables = read_octave(read_text(path), str(path))
    else:
        variables = _binary_variables(path, content)
    holder = _holder(variables, str(path))
    return Case(variables if holder is None else variables[holder], str(path))


def _binary_variables(path: Path, content: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        _require_modest_size(content)
        with warnings.catch_warnings(action="ignore"):
            return loadmat(io.BytesIO(content), simplify_cells=True)
    except NotImplementedError:
        raise InputError(
            f"{path} is a MAT-file of version 7.3; in MATLAB, save it again with the option -v7"
        ) from None
    except Exception as error:  # a damaged file makes SciPy raise almost anything
        raise InputError(f"cannot read {path} as a MAT-file: {error}") from None


def _holder(variables: Mapping[str, Any], source: str) -> str | None:
    """The name of the struct that is the case, if any is."""
    names = [name for name, one in variables.items() if isinstance(one, dict) and "bus" in one]
    if "mpc" in names:
        return "mpc"
    if len(names) > 1:
        raise InputError(f"{source} holds several cases ({', '.join(names)}); name one of them mpc")
    return names[0] if names else None


def _require_modest_size(content: bytes) -> None:
    """Measure the compressed variables piece by piece, before SciPy unpacks them whole."""
    is_little_endian = content[_MAT_HEADER_BYTES - 2 : _MAT_HEADER_BYTES] == b"IM"
    start, unpacked = _MAT_HEADER_BYTES, 0
    while start + 8 <= len(content):
        kind, size = (
            int.from_bytes(content[at : at + 4], "little" if is_little_endian else "big")
            for at in (start, start + 4)
        )
        if not size:
            return
        data, start = content[start + 8 : start + 8 + size], start + 8 + size
        stream = zlib.decompressobj()
        for at in range(0, len(data) if kind == _MAT_COMPRESSED else 0, 2**14):
            unpacked += len(stream.decompress(data[at : at + 2**14]))
            if unpacked > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks past the limit of {MAX_UNPACKED_BYTES >> 20} MB")
