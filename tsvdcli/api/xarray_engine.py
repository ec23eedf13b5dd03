"""The entry point for `xarray.open_dataset`. xarray loads it for any file, so it imports little."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from xarray import Dataset
from xarray.backends import BackendEntrypoint, StoreBackendEntrypoint


class TsvdEngine(BackendEntrypoint):
    description = "Open .tsvd archives lazily"

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        is_path = isinstance(filename_or_obj, str | os.PathLike)
        return is_path and os.fsdecode(filename_or_obj).lower().endswith(".tsvd")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        mask_and_scale: Any = True,
        decode_times: Any = True,
        concat_characters: Any = True,
        decode_coords: Any = True,
        drop_variables: str | Iterable[str] | None = None,
        use_cftime: Any = None,
        decode_timedelta: Any = None,
        group: str | None = None,
        threads: int | None = None,
        tile_cache: int | str | None = None,
    ) -> Dataset:
        """`threads` and `tile_cache` are `threads` and `cache` of `tsvdcli.open`."""
        from tsvdcli.api.handle import DEFAULT_CACHE, Handle
        from tsvdcli.api.xarray_store import ArchiveStore

        is_text = isinstance(filename_or_obj, str)
        path = os.path.expanduser(filename_or_obj) if is_text else filename_or_obj
        handle = Handle(path, threads, DEFAULT_CACHE if tile_cache is None else tile_cache)
        store = ArchiveStore(handle, (group or "").strip("/"))
        try:
            return StoreBackendEntrypoint().open_dataset(
                store,
                mask_and_scale=mask_and_scale,
                decode_times=decode_times,
                concat_characters=concat_characters,
                decode_coords=decode_coords,
                drop_variables=drop_variables,
                use_cftime=use_cftime,
                decode_timedelta=decode_timedelta,
            )
        except BaseException:
            store.close()
            raise
