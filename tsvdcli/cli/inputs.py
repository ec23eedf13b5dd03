"""Which inputs a command's arguments name, and which part of each."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from tsvdcli.archive.location import is_url
from tsvdcli.core.errors import InputError, OptionError, TsvdError
from tsvdcli.core.selection import Selection, matches_file
from tsvdcli.formats.listing import read_list
from tsvdcli.pipeline.files.inputs import STREAM, peek_archive, readable


def _listed(name: str) -> tuple[str, ...]:
    try:
        with readable(name) as path:
            lines = read_list(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the list {name}: {error.strerror}; check its path") from None
    if not lines:
        raise InputError(f"the list {name} names no file; write one path or pattern a line")
    return lines


def stacked(inputs: list[str]) -> tuple[str, tuple[str, ...]]:
    """The folder that holds all the inputs, and their paths in it."""
    for name in inputs:
        if name == STREAM:
            raise OptionError("--stack takes files, not standard input; name them")
        if not os.path.exists(name):
            raise InputError(f"there is no {name} to stack; check its path")
    paths = [Path(os.path.abspath(name)) for name in inputs]
    folder = os.path.commonpath([path.parent for path in paths])
    shown = folder if os.path.isabs(inputs[0]) else os.path.relpath(folder)
    return shown, tuple(dict.fromkeys(path.relative_to(folder).as_posix() for path in paths))


def _with_datasets(inputs: list[str], selection: Selection) -> list[tuple[str, Selection]]:
    """`file.h5:/t2m` is `file.h5 --dataset t2m`. Several arrays of one file make one input."""
    chosen: list[tuple[str, Selection]] = []
    places: dict[str, int] = {}
    for name in inputs:
        colons = [] if os.path.lexists(name) or is_url(name) else re.finditer(":+", name)
        colon = next((c for c in colons if os.path.exists(name[: c.start()])), None)
        if not colon or not name[colon.end() :].strip("/"):
            chosen.append((name, selection))
            continue
        path = name[: colon.start()]
        if (place := places.setdefault(path, len(chosen))) == len(chosen):
            chosen.append((path, selection))
        datasets = (*chosen[place][1].dataset, name[colon.end() :].strip("/"))
        chosen[place] = path, replace(selection, dataset=datasets)
    return chosen


def are_archives(first: str, rest: Sequence[str]) -> bool:
    """For verify: whether the names after the first are more archives, and not its original.

    Plain factors can be compressed like any other file, so they count only after plain factors.
    """
    if any(name.lower().endswith(".tsvd") and not os.path.isdir(name) for name in rest):
        return True
    second = _is_packed(rest[0]) if rest else None
    if second is None or (head := _is_packed(first)) is None:
        return False
    return second or not head


def _is_packed(name: str) -> bool | None:
    """True for a .tsvd file, False for plain factors, and None for anything else."""
    from tsvdcli.archive.opening import open_archive
    from tsvdcli.archive.packed import PackedArchive

    with suppress(TsvdError), open_archive(peek_archive(name)) as archive:
        return isinstance(archive, PackedArchive)
    return None


def chosen_original(originals: Sequence[str], arguments: dict[str, Any]) -> str | None:
    """For verify: the original that these names stand for.

    Any dataset or list of files that they choose is added to `arguments`.
    """
    if len(originals) > 1:
        folder, arguments["listed"] = stacked(list(originals))
        return folder
    if not originals:
        return None
    ((name, selection),) = _with_datasets(list(originals), Selection())
    arguments["dataset"] = (*arguments["dataset"], *selection.dataset)
    return name


def chosen_inputs(
    command: str, inputs: list[str], arguments: dict[str, Any]
) -> list[tuple[str, Selection]]:
    """Takes from `arguments` the options that choose. Files to stack become one folder."""
    names = [field.name for field in fields(Selection) if field.name not in ("rules", "memory")]
    selection = Selection(**{name: arguments.pop(name) for name in names if name in arguments})
    if rules := arguments.get("rules"):
        selection = replace(selection, rules=[(rule.pattern, rule.is_lossy) for rule in rules])
        batch = [] if selection.stack and not all(map(os.path.isdir, inputs)) else inputs
        arguments["rules"] = tuple(
            replace(rule, matches_an_input=any(matches_file(rule.pattern, name) for name in batch))
            for rule in rules
        )
    if list_name := arguments.pop("files_from", None):
        if command != "verify" and any(os.path.isfile(name) or name == STREAM for name in inputs):
            raise OptionError("--files-from chooses among the files of a folder; give that folder")
        selection = replace(selection, listed=_listed(list_name))
    elif (
        selection.stack
        and command != "verify"
        and not (len(inputs) == 1 and os.path.isdir(inputs[0]))
    ):
        folder, listed = stacked(inputs)
        return [(folder, replace(selection, listed=listed))]
    if command == "compress" and len(inputs) > 1 and not (selection.shape or selection.dtype):
        from tsvdcli.formats.registry import data_file_of

        paths = set(map(Path, inputs))  # a header goes into the archive of its data file
        inputs = [name for name in inputs if data_file_of(Path(name)) not in paths]
    return _with_datasets(inputs, selection)
