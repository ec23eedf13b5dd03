"""Whether two small HDF5 files hold the same. Their bytes differ between versions of HDF5."""

from __future__ import annotations

import io
from typing import Any

import h5py
import numpy as np


def _plain(value: Any, file: h5py.File) -> Any:
    """References become paths, and numbers their bytes, so that NaN equals itself."""
    if isinstance(value, h5py.Reference):
        return file[value].name if value else None
    if isinstance(value, np.ndarray | np.generic):
        if not value.dtype.hasobject:
            return value.dtype.descr, value.shape, value.tobytes()
        value = value.tolist()
    return [_plain(item, file) for item in value] if isinstance(value, list | tuple) else value


def _content(data: bytes) -> dict[Any, Any]:
    with h5py.File(io.BytesIO(data), "r") as file:
        found: dict[Any, Any] = {"user block": data[: file.userblock_size]}

        def describe(name: str, item: h5py.HLObject) -> None:
            found[name, "attributes"] = {key: _plain(item.attrs[key], file) for key in item.attrs}
            if isinstance(item, h5py.Dataset):
                found[name, "form"] = item.dtype, item.shape, item.maxshape
                found[name, "fill"] = _plain(item.fillvalue, file)
                found[name, "values"] = item.id.get_storage_size() and _plain(item[()], file)
            elif isinstance(item, h5py.Group):
                links = {key: item.get(key, getlink=True) for key in item}
                found[name, "links"] = {k: getattr(link, "path", "") for k, link in links.items()}

        describe("/", file)
        file.visititems(describe)
    return found


def same_content(first: bytes, second: bytes) -> bool:
    """False also where h5py cannot read all of them."""
    try:
        return _content(first) == _content(second)
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        return False
