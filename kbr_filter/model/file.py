"""The model file: a NumPy .npz archive of plain arrays, and a JSON header that arranges them.

Fitted objects are frozen dataclasses. The header holds their fields by name, so renaming or
removing a field changes the format: raise VERSION and add a step to `migrations`.
"""

import dataclasses
import json
import math
import tokenize
import types
import typing
import zipfile
import zlib
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.files import PathLike, atomic_write
from kbr_filter.base.limits import MAX_MODEL_BYTES, MAX_OBSERVATION_WIDTH
from kbr_filter.model.migrations import migrated

FORMAT, VERSION = "kbr_filter model", 4
HEADER = "header"
SAMPLE_BYTES = 2**20
_DTYPES = {
    np.dtype(name) for name in ("float64", "float32", "int64", "int32", "int8", "uint8", "bool")
}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)
_NONSENSE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)
# numpy parses an array's header as Python.
_BAD_HEADER = (ValueError, SyntaxError, tokenize.TokenError)
Stored = TypeVar("Stored")


def _flatten(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name] = np.ascontiguousarray(value)
        return name
    if dataclasses.is_dataclass(value):
        fields = {
            field.name: _flatten(getattr(value, field.name), f"{name}.{field.name}", arrays)
            for field in dataclasses.fields(value)
        }
        return {"type": type(value).__name__, **fields}
    if isinstance(value, tuple):
        return [_flatten(item, f"{name}.{at}", arrays) for at, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _restore(hint: Any, value: Any, arrays: dict[str, Array]) -> Any:
    """Build what the type hint names. The file only ever chooses among the hinted types."""
    origin, options = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        if value is None and type(None) in options:
            return None
        named = [
            each for each in options if isinstance(value, dict) and each.__name__ == value["type"]
        ]
        return _restore(named[0] if named else options[0], value, arrays)
    if origin is tuple:
        return tuple(_restore(options[0], item, arrays) for item in value)
    if hint is np.ndarray:
        return arrays[value]
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        hints = typing.get_type_hints(hint)
        names = [field.name for field in dataclasses.fields(hint)]
        return hint(**{name: _restore(hints[name], value[name], arrays) for name in names})
    if not isinstance(value, (int, float) if hint is float else origin or hint):
        raise KbrError(f"{value!r:.40} stands where a {hint.__name__} belongs")
    if hint is float and not math.isfinite(value):
        raise KbrError("a constant is not finite")
    return float(value) if hint is float else value


def _shrinks(array: Array) -> bool:
    """Whether it is large, and its middle packs well, as a map does and measured values do not."""
    middle = array.reshape(-1).view(np.uint8)[array.nbytes // 2 :][:SAMPLE_BYTES]
    return len(middle) == SAMPLE_BYTES and len(zlib.compress(middle.tobytes())) < SAMPLE_BYTES / 2


def write_model(path: PathLike, model: Any) -> None:
    arrays: dict[str, Array] = {}
    header = {"format": FORMAT, "version": VERSION, "model": _flatten(model, "model", arrays)}
    if (size := sum(array.nbytes for array in arrays.values())) > MAX_MODEL_BYTES:
        raise KbrError(f"{path}: the model has {size:,} bytes; the limit is {MAX_MODEL_BYTES:,}")
    arrays[HEADER] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_write(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, array in arrays.items():
            # ZipInfo's fixed date makes equal models equal files.
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.compress_type = zipfile.ZIP_DEFLATED if _shrinks(array) else zipfile.ZIP_STORED
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(f"{name}.npy") as member:
        try:
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        except _BAD_HEADER as error:
            raise zipfile.BadZipFile(f"{name} has a header that cannot be read") from error
        if dtype not in _DTYPES:
            raise KbrError(f"{name} holds {dtype}, not numbers")
        # The checksum is tested only if the array is read to its end.
        size = member.tell() + math.prod(shape) * dtype.itemsize
        is_whole = size == archive.getinfo(f"{name}.npy").file_size
        if not is_whole or (0 in shape and max(shape) > MAX_OBSERVATION_WIDTH):
            raise KbrError(f"{name} claims the shape {shape}, which is not what the file holds")
        member.seek(0)
        array = np.ascontiguousarray(np.lib.format.read_array(member, allow_pickle=False))
    if not np.isfinite(array).all():
        raise KbrError(f"{name} holds values that are not finite")
    return array


def _read_header(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    if (size := sum(member.file_size for member in archive.infolist())) > 1.01 * MAX_MODEL_BYTES:
        raise KbrError(f"{path}: claims {size:,} bytes; a model has at most {MAX_MODEL_BYTES:,}")
    try:
        header = json.loads(_read_array(archive, HEADER).tobytes())
        is_ours, version = header["format"] == FORMAT, int(header["version"])
    except _NONSENSE:
        is_ours = False
    if not is_ours:
        raise KbrError(f"{path}: is not a kbr_filter model; make one with `kbr-filter train`")
    if version > VERSION:
        raise KbrError(
            f"{path}: has format version {version}, from a newer kbr_filter; this one reads up to "
            f"version {VERSION}, so upgrade it"
        )
    return header


def read_model(path: PathLike, kind: type[Stored]) -> Stored:
    path = Path(path)
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise KbrError(f"{path}: cannot be read: {error.strerror}") from error
    if not b"PK\x03\x04".startswith(start):
        raise KbrError(f"{path}: is not a kbr_filter model; make one with `kbr-filter train`")
    try:
        with zipfile.ZipFile(path) as archive:
            header = _read_header(path, archive)
            try:
                names = [name.removesuffix(".npy") for name in archive.namelist()]
                arrays = {name: _read_array(archive, name) for name in names}
                return _restore(kind, migrated(header["model"], header["version"], arrays), arrays)
            except _NONSENSE as error:
                reason = error if isinstance(error, KbrError) else repr(error)
                raise KbrError(
                    f"{path}: the model is damaged ({reason}); copy or train it again"
                ) from error
    except _DAMAGE as error:
        raise KbrError(
            f"{path}: is cut short or damaged ({error}); copy or train it again"
        ) from error
