"""The netCDF container of a saved fit: a JSON description and some numeric arrays."""

import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError
from selectivity.data.files.atomic import PathLike, replacing

FORMAT, VERSION = "selectivity fit", 1
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write(path: PathLike, description: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    import h5netcdf

    text = json.dumps(description, allow_nan=False).encode("ascii")
    # In memory first: when a write to the disk fails, HDF5 brings the process down.
    content = io.BytesIO()
    # From version 1.10 on, HDF5 guards its own bookkeeping with checksums too.
    with h5netcdf.File(content, "w", libver=("v110", "v110")) as file:
        # Text of variable length has no checksum, and HDF5 can hang on reading it if damaged.
        file.attrs["format"], file.attrs["format_version"] = np.bytes_(FORMAT), VERSION
        for name, values in {"description": np.frombuffer(text, np.uint8), **arrays}.items():
            axes = {f"{name}_axis_{k}": size for k, size in enumerate(values.shape)}
            file.dimensions.update(axes)
            # The checksum turns a flipped bit into an error instead of a wrong number.
            packing = {"compression": "gzip", "compression_opts": 1, "fletcher32": True}
            file.create_variable(name, tuple(axes), data=values, **(packing if values.size else {}))
    with replacing(path) as scratch:
        scratch.write_bytes(content.getvalue())


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    import h5py

    if not isinstance(path, str | os.PathLike):
        raise DataError(f"load takes the path of a file, not a {type(path).__name__}.")
    source, name = Path(path).expanduser(), repr(os.fspath(path))
    foreign = DataError(f"{name} isn't a saved fit. load reads only what fit.save() has written.")
    try:
        with source.open("rb") as stream:
            start = stream.read(len(_SIGNATURE))
    except OSError as error:
        raise DataError(f"Can't open {name}: {error.strerror}. Check the path.") from None
    if not _SIGNATURE.startswith(start):
        raise foreign
    try:
        # Given a path, HDF5 would lock the file, which many network drives refuse.
        with source.open("rb") as stream, h5py.File(stream, "r") as file:
            if _attribute(file, "format") != FORMAT:
                raise foreign
            if (version := _attribute(file, "format_version")) > VERSION:
                raise DataError(
                    f"{name} has format version {version}, and this release reads up to "
                    f"{VERSION}. Upgrade selectivity."
                )
            # HDF5 can also point into other files, which a saved fit never does.
            own = [key for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink)]
            arrays = {
                key: file[key][()]
                for key in own
                if "_axis_" not in key and not (file[key].external or file[key].is_virtual)
            }
        return json.loads(arrays.pop("description").tobytes()), arrays
    except DataError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise damaged(path) from error


def damaged(path: PathLike) -> DataError:
    return DataError(
        f"{os.fspath(path)!r} is truncated or damaged. Copy it again, or save the fit again."
    )


def _attribute(file: Any, name: str) -> Any:
    value = np.ravel(file.attrs.get(name, [None])).tolist()[0]
    return value.decode() if isinstance(value, bytes) else value
