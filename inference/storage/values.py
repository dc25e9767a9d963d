"""Python values as JSON, and frames as plain arrays, for saved fits (docs/saved-fits.md)."""

import datetime
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from selectivity.data.arrays import Array
from selectivity.data.equations import Equation
from selectivity.data.errors import OptionError
from selectivity.data.scales import Brackets, Levels
from selectivity.inference.core.prior import Prior, from_pymc

_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "array": lambda values: np.array(values, dtype=np.float64),
    "prior": lambda pair: Prior(pair[0], **pair[1]),
    "equation": lambda given: Equation(**given),
    "levels": lambda parts: Levels(*parts),
    "brackets": lambda parts: Brackets(*parts),
    "interval": lambda parts: pd.Interval(*parts),
    "timestamp": lambda parts: (
        pd.Timestamp(parts[0]).tz_convert(parts[1]) if parts[1] else pd.Timestamp(parts[0])
    ),
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda parts: pd.Period(*parts),
    "decimal": Decimal,
    "bytes": bytes.fromhex,
}


def to_json(value: Any) -> Any:
    """Strict JSON. What JSON lacks becomes an object with one key, which names the type."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, str | int):
        return value
    if isinstance(value, list | pd.Index):
        return [to_json(each) for each in value]
    tag, content = _tagged(value)
    return {tag: to_json(content)}


def _tagged(value: Any) -> tuple[str, Any]:
    match value:
        case tuple():
            return "tuple", list(value)
        case Mapping() | pd.Series():
            return "dict", [list(pair) for pair in value.items()]
        case np.ndarray() if value.dtype.kind in "fiub":
            return "array", value.tolist()
        case Prior():
            return "prior", [value.family, value.parameters]
        case Equation():
            return "equation", value.given
        case Levels():
            return "levels", [value.values, value.labelled]
        case Brackets():
            return "brackets", [value.edges, value.width]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case datetime.datetime():
            return "timestamp", [value.isoformat(), getattr(value.tzinfo, "key", None)]
        case datetime.date():
            return "date", value.isoformat()
        case datetime.timedelta():
            return "timedelta", pd.Timedelta(value).isoformat()
        case pd.Period():
            return "period", [str(value), value.freqstr]
        case Decimal():
            return "decimal", str(value)
        case bytes():
            return "bytes", value.hex()
    if hasattr(value, "owner"):
        return _tagged(from_pymc(value, "a parameter"))
    raise OptionError(
        f"Can't save a {type(value).__name__} ({value!r:.60}), which is among the fit's options, "
        "labels or data. Replace it with numbers or text."
    )


def from_json(value: Any) -> Any:
    """The inverse of `to_json`."""
    if isinstance(value, list):
        return [from_json(each) for each in value]
    if isinstance(value, dict):
        ((tag, content),) = value.items()
        return _READERS[tag](from_json(content))
    return value


def pack_frame(frame: pd.DataFrame, name: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Describe a frame, and add its values to `arrays` under names that start with `name`."""
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    parts = {"index": levels, "columns": [column for _, column in frame.items()]}
    return {
        part: [_pack(each, f"{name}_{part}_{k}", arrays) for k, each in enumerate(columns)]
        for part, columns in parts.items()
    }


def _pack(column: pd.Series | pd.Index, variable: str, arrays: dict[str, Array]) -> dict[str, Any]:
    entry = {"name": to_json(column.name), "variable": variable}
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        arrays[variable] = column.array.codes
        levels = to_json(dtype.categories)
        return entry | {"type": "category", "levels": levels, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        # netCDF has neither booleans nor half precision.
        wide = {"b": np.int8, "f": np.float64}.get(dtype.kind, dtype)
        arrays[variable] = column.to_numpy(dtype=wide)
        return entry | {"type": "boolean" if dtype.kind == "b" else "number"}
    if types.is_float_dtype(dtype):
        arrays[variable] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return entry | {"type": "number"}
    arrays[variable], distinct = pd.factorize(column)
    return entry | {"type": "coded", "levels": [to_json(each) for each in distinct]}


def unpack_frame(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> pd.DataFrame:
    """The inverse of `pack_frame`."""
    levels = [_unpack(each, arrays) for each in description["index"]]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    columns = [_unpack(each, arrays) for each in description["columns"]]
    return pd.DataFrame({each.name: each for each in columns}, range(len(index))).set_axis(index)


def _unpack(entry: Mapping[str, Any], arrays: Mapping[str, Array]) -> pd.Series:
    values: Any = arrays[entry["variable"]]
    if entry["type"] == "category":
        levels = pd.Index(from_json(entry["levels"]), tupleize_cols=False)
        values = pd.Categorical.from_codes(values, levels, ordered=entry["ordered"])
    elif entry["type"] == "coded":
        distinct = pd.Series(from_json(entry["levels"]), dtype=object)
        # Nullable types keep long ids exact beside missing values.
        distinct = distinct.convert_dtypes() if (values < 0).any() else distinct.infer_objects()
        values = distinct.array.take(values, allow_fill=True)
    elif entry["type"] == "boolean":
        values = values.astype(bool)
    return pd.Series(values, name=from_json(entry["name"]))
