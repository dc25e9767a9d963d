"""R's .rds and .rda files."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.errors import DataError, OptionError, quoted, suggestion
from selectivity.data.files.cells import Notation
from selectivity.data.files.dates import since_1970
from selectivity.data.files.source import damaged
from selectivity.data.files.typed import finish


@dataclass(frozen=True)
class _Classed:
    """An R object with a class, and its attributes."""

    kind: str
    values: Any
    attributes: Mapping[str, Any]


def read_r(
    raw: bytes, name: str | int | None, encoding: str | None, marks: Notation
) -> pd.DataFrame:
    """The file's one data frame, or the one with this name."""
    import rdata

    kinds = ("data.frame", "factor", "haven_labelled", "Date", "POSIXct", "integer64")
    with damaged("R"), warnings.catch_warnings():
        # A tibble or a data.table is read as the data frame that it also is.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding|Unknown file type")
        # rdata would put the bytes in the place of text that it can't decode.
        warnings.filterwarnings("error", "Exception while decoding")
        content = rdata.conversion.convert(
            rdata.parser.parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds"),
            {kind: partial(_Classed, kind) for kind in kinds},
            default_encoding=encoding or "utf-8",
            force_default_encoding=encoding is not None,
        )
        table = _chosen(content if isinstance(content, dict) else {"": content}, name)
        columns = {str(key): _column(str(key), each) for key, each in table.values.items()}
        if len(columns) != len(table.attributes["names"]):
            raise DataError("Two of its columns have one name. Rename one in R.")
    classed = {
        str(k): each.attributes for k, each in table.values.items() if type(each) is _Classed
    }
    labels = {key: _labels(each["labels"]) for key, each in classed.items() if "labels" in each}
    titles = {key: np.ravel(each["label"])[0] for key, each in classed.items() if "label" in each}
    return finish(pd.DataFrame(columns), labels, titles, marks)


def _chosen(objects: Mapping[Any, Any], name: str | int | None) -> _Classed:
    tables = {str(k): v for k, v in objects.items() if getattr(v, "kind", "") == "data.frame"}
    names = list(tables)
    if not tables:
        raise DataError("It holds no data frame. Save one, made with as.data.frame().")
    if name is None and len(tables) > 1:
        raise DataError(f"It holds the data frames {quoted(tables)}. Pick one with sheet=.")
    if name in tables:
        return tables[str(name)]
    if name is None or (str(name).isdecimal() and int(name) < len(names)):
        return tables[names[int(name or 0)]]
    raise OptionError(f"sheet={name!r} isn't in the file. {suggestion(name, filter(None, names))}")


def _labels(labels: Any) -> dict[Any, str]:
    """haven keeps them as a vector of codes, named by the labels."""
    return dict(zip(np.ravel(labels).tolist(), labels.coords[labels.dims[0]].values, strict=True))


def _column(name: str, column: Any) -> pd.Series:
    if not isinstance(column, _Classed):
        return _plain(name, column)
    if column.kind == "integer64":
        whole = np.asarray(column.values, np.float64).view(np.int64)
        return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min)
    values = _plain(name, column.values)
    if column.kind == "factor":
        levels = _plain(name, column.attributes["levels"]).fillna("NA")
        ordered = "ordered" in column.attributes["class"]
        codes = values.fillna(0).astype(np.int64) - 1
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered))
    if column.kind in ("Date", "POSIXct"):
        return since_1970(values, 86_400 if column.kind == "Date" else 1)
    declared = values.isin(np.ravel(column.attributes.get("na_values", [])))
    if "na_range" in column.attributes:
        declared |= values.between(*column.attributes["na_range"])
    return values.mask(declared)


def _plain(name: str, vector: Any) -> pd.Series:
    values = np.ma.asanyarray(vector) if hasattr(vector, "dtype") else None
    if values is None or values.size != len(values):
        raise DataError(f"Column {name!r} is a list or a matrix. Drop it or spread it out in R.")
    column, missing = pd.Series(values.data.ravel(), name=name), np.ma.getmaskarray(values).ravel()
    if values.dtype.kind in "OU":
        return column.astype("str").mask(missing)
    if missing.any():
        return column.astype("boolean" if values.dtype.kind == "b" else np.float64).mask(missing)
    return column
