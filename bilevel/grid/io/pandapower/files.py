"""pandapower networks saved as JSON or xlsx.

pandapower's own loaders import the modules that a file names and build their objects. These
readers take the tables and nothing else.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bilevel.errors import InputError, import_extra
from bilevel.files.text import read_text
from bilevel.files.workbook import Sheet
from bilevel.grid.io.foreign import library_call

_SETTINGS = ("name", "sn_mva", "f_hz", "version", "format_version")
_UNUSED = ("dtypes", "parameters", "group", "measurement", "output_writer", "user_pf_options")


def read_pandapower_json(path: Path) -> Any:
    try:
        content = _unwrapped(json.loads(read_text(path)))
        if isinstance(content, str):
            content = _unwrapped(json.loads(content))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{path}: the JSON nests too deeply") from None
    if not (isinstance(content, dict) and _is_frame(content.get("bus"))):
        raise InputError(f"{path} is not a pandapower network, the only kind of JSON case read")
    pandas = import_extra("pandas", "pandapower", f"Reading {path}")
    with library_call("pandapower", str(path)):
        tables = {}
        for name, entry in content.items():
            if _is_frame(entry) and _is_used(name):
                data = json.loads(entry["_object"])
                is_split = entry.get("orient", "split") == "split"
                frame = pandas.DataFrame(**data) if is_split else pandas.DataFrame(data)
                tables[name] = _typed(frame, entry.get("dtype", {}))
        settings = {name: _unwrapped(content[name]) for name in _SETTINGS if name in content}
        return _net(path, tables, settings)


def read_pandapower_sheets(path: Path, sheets: Mapping[str, Sheet]) -> Any:
    pandas = import_extra("pandas", "pandapower", f"Reading {path}")
    with library_call("pandapower", str(path)):
        frames = {}
        for name, rows in sheets.items():
            if rows and (_is_used(name) or name in ("dtypes", "parameters")):
                body = pandas.DataFrame(rows[1:], dtype=object).dropna(how="all")
                body = body.reindex(columns=range(len(rows[0]))).set_index(0).rename_axis(None)
                frames[name] = body.set_axis(rows[0][1:], axis=1)
        types: dict[str, dict[str, str]] = {}
        for row in frames["dtypes"].itertuples():
            types.setdefault(row.element, {})[row.column] = row.dtype
        tables = {
            name: _typed(frame, types.get(name, {}))
            for name, frame in frames.items()
            if _is_used(name)
        }
        if "pwl_cost" in tables:
            points = tables["pwl_cost"].points.str.replace("(", "[").str.replace(")", "]")
            tables["pwl_cost"]["points"] = points.map(json.loads)
        settings = frames["parameters"].iloc[0]
        return _net(path, tables, {name: settings[name] for name in _SETTINGS if name in settings})


def _unwrapped(entry: Any) -> Any:
    return entry.get("_object", entry) if isinstance(entry, dict) else entry


def _is_frame(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("_class") == "DataFrame"


def _is_used(name: str) -> bool:
    return name == "bus_geodata" or not (
        name in _UNUSED
        or name.startswith(("res_", "_"))
        or name.endswith(("_geodata", "std_types", "_profiles"))
    )


def _typed(frame: Any, types: Mapping[str, str]) -> Any:
    frame = frame.infer_objects()
    for column, kind in types.items():
        if column in frame:
            frame[column] = frame[column].astype(kind, errors="ignore")
    return frame.set_axis(frame.index.astype("int64", copy=False))


def _net(path: Path, tables: dict[str, Any], settings: dict[str, Any]) -> Any:
    pandapower = import_extra("pandapower", "pandapower", f"Reading {path}")
    net = pandapower.create_empty_network()
    # Controllers stay as plain data, which the format upgrade could not handle.
    controllers = tables.pop("controller", net.controller)
    shapes, older = tables["bus"].get("geo"), tables.pop("bus_geodata", None)
    if older is not None and len(older):
        shapes = older.apply(lambda row: {"coordinates": [row["x"], row["y"]]}, axis=1)
    for name, table in tables.items():  # the format upgrade would validate each shape
        tables[name] = table.assign(geo=None) if "geo" in table else table
    net.update(tables | settings)
    if "format_version" not in settings:
        net["format_version"] = settings.get("version", "1.0.0")
    pandapower.convert_format(net)
    net["controller"], net.bus["geo"] = controllers, shapes
    return net
