"""R's .rds and .rda files."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.errors import DataError, OptionError, quoted, suggestion
from selectivity.data.files.cells import Notation
from selectivity.data.files.dates import since_1970
from selectivity.data.files.source import damaged
from selectivity.data.files.typed import finish

_CLASSES = ("factor", "haven_labelled", "Date", "POSIXct", "integer64")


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

    def convert(item: Any) -> Any:
        return rdata.conversion.convert(
            replace(parsed, object=item),
            {kind: partial(_Classed, kind) for kind in _CLASSES},
            default_encoding=encoding or "utf-8",
            force_default_encoding=encoding is not None,
        )

    def attribute(item: Any, key: str) -> list[Any]:
        found = dict(_entries(item.attributes)).get(key)
        return [] if found is None else np.ravel(convert(found)).tolist()

    with damaged("R"), warnings.catch_warnings():
        # A tibble or a data.table is read as the data frame that it also is.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding|Unknown file type")
        # rdata would put the bytes in the place of text that it can't decode.
        warnings.filterwarnings("error", "Exception while decoding")
        several = raw.startswith(b"RD")
        parsed = rdata.parser.parse_data(raw, extension=".rda" if several else ".rds")
        # A workspace may also hold functions and fitted models, which are left alone.
        objects = dict(_entries(parsed.object)) if several else {"": parsed.object}
        table = _chosen(
            {k: v for k, v in objects.items() if "data.frame" in attribute(v, "class")}, name
        )
        names = attribute(table, "names")
        if len(set(names)) < len(names):
            raise DataError("Two of its columns have one name. Rename one in R.")
        items = dict(zip(names, table.value, strict=True))
        vectors = {key: convert(each) for key, each in items.items()}
        frame = pd.DataFrame({key: _column(key, each) for key, each in vectors.items()})
        if (rows := attribute(table, "row.names")) and isinstance(rows[0], str):
            frame.index = pd.Index(rows)
        labels = {
            key: _labels(each.attributes["labels"])
            for key, each in vectors.items()
            if isinstance(each, _Classed) and "labels" in each.attributes
        }
        titles = {key: " ".join(attribute(each, "label")) for key, each in items.items()}
    return finish(frame, labels, titles, marks)


def _entries(pairs: Any) -> Iterator[tuple[str, Any]]:
    """The names and values in one of R's linked lists."""
    while pairs is not None and pairs.tag is not None:
        symbol = pairs.tag.referenced_object or pairs.tag
        value, pairs = pairs.value
        yield symbol.value.value.decode(errors="replace"), value


def _chosen(tables: Mapping[str, Any], name: str | int | None) -> Any:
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
        levels = _plain(name, column.attributes["levels"]).fillna("NA").rename(None)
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
    if values.dtype.kind == "f":
        # R's NA is a signalling NaN, at which NumPy warns.
        return column.mask(missing | column.isna())
    if missing.any():
        return column.astype("boolean" if values.dtype.kind == "b" else np.float64).mask(missing)
    return column
