"""What the JSON files of a Zarr store say of an array or a group."""

from __future__ import annotations

import base64
import contextlib
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Shape
from tsvdcli.core.errors import MissingExtraError
from tsvdcli.core.threads import ignoring_warnings
from tsvdcli.formats.storage.chunk_grid import chunk_counts

METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_USUAL_CODECS = {
    "bytes", "transpose", "sharding_indexed", "crc32c", "crc32", "adler32", "fletcher32",
    "blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma", "shuffle",
}  # fmt: skip
_LOSSLESS_CODECS = _USUAL_CODECS | {"delta", "jenkins_lookup3", "base64"}
# Any other may, like pickle, run what it is given.
_HARMLESS_CODECS = _LOSSLESS_CODECS | {
    "astype", "bitround", "categorize", "fixedscaleoffset", "packbits", "quantize", "vlen-utf8",
    "vlen-bytes", "pcodec", "zfpy", "tsvd",
}  # fmt: skip


def import_zarr() -> Any:
    try:
        import zarr
    except ImportError:
        raise MissingExtraError("a Zarr store", "zarr") from None
    return zarr


def load_json(path: Path) -> dict[str, Any]:
    with contextlib.suppress(FileNotFoundError, ValueError):
        if isinstance(found := json.loads(path.read_bytes()), dict):
            return found
    return {}


def _codecs(listed: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and settings of each codec, also of those inside a shard."""
    for codec in filter(None, listed or ()):
        codec = codec if isinstance(codec, dict) else {"name": codec}
        settings = codec.get("configuration", codec)
        name = codec["id"] if "id" in codec else codec.get("name")
        if "id" in codec and "name" in codec:  # the two formats would each take another
            name = f"{codec['id']} or {codec['name']}"
        yield str(name).removeprefix("numcodecs."), settings
        yield from _codecs([*settings.get("codecs", ()), *settings.get("index_codecs", ())])


def _decoded_fill(mark: Any) -> Any:
    """xarray writes a float as the Base64 of its eight bytes."""
    if isinstance(mark, str) and re.fullmatch(r"[\w+/]{11}=", mark, re.ASCII):
        with contextlib.suppress(ValueError):
            return np.frombuffer(base64.b64decode(mark), "<f8")[0]
    return mark


@dataclass(frozen=True)
class Node:
    """`array` is zarr's own, and None for a group or where it is unsafe or impossible to open."""

    fields: dict[str, Any]
    attributes: dict[str, Any]
    codecs: list[tuple[str, dict[str, Any]]]
    array: Any = None

    @classmethod
    def load(cls, folder: Path, mode: str = "r") -> Node:
        zarr, newer, older = (
            import_zarr(),
            load_json(folder / "zarr.json"),
            load_json(folder / ".zarray"),
        )
        fields = newer or older
        attributes = newer.get("attributes") if newer else load_json(folder / ".zattrs")
        attributes = dict(attributes) if isinstance(attributes, dict) else {}
        for key in attributes.keys() & {"_FillValue", "missing_value"}:
            attributes[key] = _decoded_fill(attributes[key])
        listed = [
            *fields.get("codecs", ()),
            *(fields.get("filters") or ()),
            fields.get("compressor"),
        ]
        codecs, array = list(_codecs(listed)), None
        is_harmless = {name for name, _ in codecs} <= _HARMLESS_CODECS and not (newer and older)
        if "shape" in fields and is_harmless and not fields.get("storage_transformers"):
            with contextlib.suppress(Exception), ignoring_warnings():
                array = zarr.open_array(folder, mode=mode, zarr_format=3 if newer else 2)
        return cls(fields, attributes, codecs, array)

    @property
    def is_array(self) -> bool:
        return isinstance(self.fields.get("shape"), list)

    @property
    def dims(self) -> tuple[str, ...]:
        names = self.fields.get("dimension_names") or self.attributes.get("_ARRAY_DIMENSIONS")
        return tuple(str(name or "") for name in names) if isinstance(names, list) else ()

    @property
    def chunk_shape(self) -> Shape:
        """Of the values in one file."""
        return tuple(self.array.shards or self.array.chunks)

    @property
    def chunk_counts(self) -> Shape:
        return chunk_counts(self.array.shape, self.chunk_shape)

    def chunk_index(self, key: str) -> Shape | None:
        """The chunk that a file in the array's folder holds, if any."""
        counts = self.chunk_counts
        index = tuple(map(int, re.findall(r"[0-9]+", key)))[: len(counts)]
        inside = len(index) == len(counts) and all(map(int.__lt__, index, counts))
        return index if inside and self.array.metadata.encode_chunk_key(index) == key else None

    def count_in_shard(self, file: Path) -> int:
        """How many chunks a shard holds. Its index marks an absent one with 16 bytes of ones."""
        settings = dict(self.codecs)["sharding_indexed"]
        size = 16 * math.prod(chunk_counts(self.array.shards, self.array.chunks))
        checksum = 4 * ("crc32c" in dict(_codecs(settings.get("index_codecs"))))
        at_start = settings.get("index_location") == "start"
        start = 0 if at_start else max(file.stat().st_size - size - checksum, 0)
        offsets = np.fromfile(file, np.int64, size // 8, offset=start)[::2]
        return int(np.count_nonzero(offsets != -1))

    def _is_lossless(self, name: str, settings: dict[str, Any]) -> bool:
        if name != "delta":
            return name in _LOSSLESS_CODECS
        # Differences of floats round, and those in a narrower type overflow.
        own = self.array.dtype
        types = {np.dtype(settings.get(key) or settings["dtype"]) for key in ("dtype", "astype")}
        return own.kind in "iu" and types == {own}

    @property
    def storage_reason(self) -> str:
        """Why it may not give back what is written to it, or ''."""
        for name, settings in self.codecs:
            if name not in _LOSSLESS_CODECS or (
                self.array is not None and not self._is_lossless(name, settings)
            ):
                return f"behind the filter {name}, which may be lossy"
        return "zarr cannot open it" if self.array is None else ""

    @property
    def default_reason(self) -> str:
        unusual = [name for name, _ in self.codecs if name not in _USUAL_CODECS]
        return f"behind the filter {unusual[0]}" if unusual else ""
