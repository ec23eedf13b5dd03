"""The entry point for `xarray.open_dataset`. xarray loads it for any file, so it imports little."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from xarray import Dataset, DataTree
from xarray.backends import BackendEntrypoint

from tsvdcli.archive.location import is_url, name_in_url


def _open(
    source: Any,
    is_tree: bool,
    group: str | None = None,
    threads: int | None = None,
    tile_cache: int | str | None = None,
    **decoding: Any,
) -> dict[str, Dataset]:
    """The dataset of a group, and if `is_tree` those of all groups in it, by their paths."""
    from tsvdcli.api.handle import DEFAULT_CACHE, Handle
    from tsvdcli.api.xarray_folder import open_folder
    from tsvdcli.api.xarray_store import open_groups
    from tsvdcli.archive.reader import FolderReader

    path = os.path.expanduser(source) if isinstance(source, str) else source
    handle = Handle(path, threads, DEFAULT_CACHE if tile_cache is None else tile_cache)
    group = (group or "").strip("/")
    try:
        folder = reader if isinstance(reader := handle.reader(), FolderReader) else None
        file, top = (folder and folder.split(group)) or ("", group)
        if folder and not file:
            datasets = open_folder(handle, folder, top, is_tree, decoding)
        else:
            opened = open_groups(handle, top, file, is_tree, decoding)
            datasets = {name: dataset for name, (dataset, _) in opened.items()}
    except BaseException:
        handle.close()
        raise
    # As in xarray's own engines, paths are relative if a group is given.
    inner = {name.removeprefix(top).strip("/"): dataset for name, dataset in datasets.items()}
    return {(name or ".") if group else "/" + name: dataset for name, dataset in inner.items()}


class TsvdEngine(BackendEntrypoint):
    description = "Open .tsvd archives lazily"
    supports_groups = True

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        name = filename_or_obj
        if hasattr(name, "read"):  # a file of Python's has a name, and one of fsspec's a path
            name = getattr(name, "name", None) or getattr(name, "path", None)
        if is_url(name):
            name = name_in_url(name)
        return isinstance(name, str | os.PathLike) and os.fsdecode(name).lower().endswith(".tsvd")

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
        (dataset,) = _open(
            filename_or_obj,
            False,
            group,
            threads,
            tile_cache,
            mask_and_scale=mask_and_scale,
            decode_times=decode_times,
            concat_characters=concat_characters,
            decode_coords=decode_coords,
            drop_variables=drop_variables,
            use_cftime=use_cftime,
            decode_timedelta=decode_timedelta,
        ).values()
        return dataset

    def open_groups_as_dict(self, filename_or_obj: Any, **options: Any) -> dict[str, Dataset]:
        """The `options` are those of `open_dataset`."""
        return _open(filename_or_obj, True, **options)

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> DataTree:
        """The `options` are those of `open_dataset`."""
        datasets = self.open_groups_as_dict(filename_or_obj, **options)
        try:
            tree = DataTree.from_dict(datasets)
        except BaseException:
            for dataset in datasets.values():
                dataset.close()
            raise
        for path, dataset in datasets.items():
            tree[path].set_close(dataset.close)
        return tree
