"""Who may read a file, and how an output is closed to everybody else.

This covers the POSIX mode and, on Linux, access control lists.
"""

from __future__ import annotations

import os
import stat
import struct
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_ACCESS_LIST = "system.posix_acl_access"
_VERSION, _ENTRY = struct.pack("<I", 2), struct.Struct("<HHI")
_OWNER, _USER, _OWNING_GROUP, _GROUP, _MASK, _OTHERS = 1, 2, 4, 8, 16, 32
_NO_ID = 0xFFFFFFFF
READ, ENTER = 4, 1

_Rights = dict[tuple[int, int], int]
"""An access list: the three permission bits for each kind of entry and its user or group."""


def _rights_of(path: Path | str, mode: int) -> _Rights:
    with suppress(OSError, AttributeError):
        listed = _ENTRY.iter_unpack(os.getxattr(path, _ACCESS_LIST)[len(_VERSION) :])
        return {(kind, number): bits for kind, bits, number in listed}
    shifts = {_OWNER: 6, _OWNING_GROUP: 3, _OTHERS: 0}
    return {(kind, _NO_ID): mode >> shift & 7 for kind, shift in shifts.items()}


def _set_rights(path: Path, rights: _Rights) -> None:
    """The mode is set first, so that a file system without lists gets the narrower rights."""
    owner, group, others = (rights[kind, _NO_ID] for kind in (_OWNER, _OWNING_GROUP, _OTHERS))
    mask = rights.get((_MASK, _NO_ID), 7)
    with suppress(OSError, AttributeError):
        os.removexattr(path, _ACCESS_LIST)
    with suppress(OSError):  # some file systems have no permissions
        path.chmod(path.stat().st_mode & stat.S_ISGID | owner << 6 | (group & mask) << 3 | others)
    if len(rights) > 3:
        entries = (_ENTRY.pack(kind, bits, number) for (kind, number), bits in rights.items())
        with suppress(OSError):
            os.setxattr(path, _ACCESS_LIST, _VERSION + b"".join(entries))


@dataclass(frozen=True)
class Readers:
    """The users, and the whole groups, that a file or folder lets in when it is not public."""

    users: frozenset[int]
    groups: frozenset[int]


def readers_of(path: Path | str, found: os.stat_result, needed: int = READ) -> set[Readers]:
    """Those who have the `needed` bits. The set is empty if everybody has them."""
    rights = _rights_of(path, found.st_mode)
    mask = rights.pop((_MASK, _NO_ID), 7)
    del rights[_OWNER, _NO_ID]  # who can always change them
    is_open = rights.pop((_OTHERS, _NO_ID)) & needed == needed
    admitted = {entry for entry, bits in rights.items() if bits & mask & needed == needed}
    if is_open and len(admitted) == len(rights):
        return set()
    users = {found.st_uid, *(number for kind, number in admitted if kind == _USER)}
    groups = {found.st_gid if kind == _OWNING_GROUP else n for kind, n in admitted if kind != _USER}
    if any(kind == _USER and (kind, number) not in admitted for kind, number in rights):
        groups = set()  # the user who is shut out may be in any of them
    return {Readers(frozenset(users), frozenset(groups))}


def readers_on_the_way(sources: Collection[Path], target: Path) -> set[Readers]:
    """Those who may pass the folders that lead to the `sources`, but not also to `target`."""
    readers: set[Readers] = set()
    for folder in {p for source in sources for p in source.parents} - {target, *target.parents}:
        with suppress(OSError):
            readers |= readers_of(folder, folder.stat(), ENTER)
    return readers


def tree_of(path: Path) -> Iterator[Path]:
    """A file, or a folder and all that is in it, without links. A folder follows its contents."""
    if not path.is_symlink():
        for entry in path.iterdir() if path.is_dir() else ():
            yield from tree_of(entry)
        yield path


def readers_of_tree(top: Path) -> set[Readers]:
    return {
        readers
        for path in tree_of(top)
        for readers in readers_of(path, path.stat(), ENTER if path.is_dir() else READ)
    }


def _change_owner(path: Path, user: int, group: int) -> bool:
    try:
        os.chown(path, user, group)
    except (OSError, AttributeError):
        return False
    return True


def _close(path: Path, limits: Collection[Readers]) -> None:
    """Take all rights from those who are not among the readers of every one of the `limits`."""
    found = path.stat()
    rights = _rights_of(path, found.st_mode)
    for kind, number in rights:
        if kind == _USER:
            stays = all(number in limit.users for limit in limits)
        else:
            group = found.st_gid if kind == _OWNING_GROUP else number
            stays = kind != _OTHERS and all(group in limit.groups for limit in limits)
        rights[kind, number] *= stays or kind in (_OWNER, _MASK)
    if not any(bits for (kind, _), bits in rights.items() if kind not in (_OWNER, _MASK)):
        rights = {(kind, _NO_ID): rights[kind, _NO_ID] for kind in (_OWNER, _OWNING_GROUP, _OTHERS)}
    _set_rights(path, rights)


def close_new(top: Path, limits: Collection[Readers]) -> None:
    """Close a new file or folder. It joins a group that may read its input, where it can."""
    if not limits:
        return
    groups = frozenset.intersection(*(limit.groups for limit in limits))
    for path in tree_of(top):
        if path.stat().st_gid not in groups:
            any(_change_owner(path, -1, group) for group in sorted(groups))
        _close(path, limits)


def take_over(new: Path, old: Path, limits: Collection[Readers]) -> None:
    """Give a file the owner, group and rights of the one that it replaces, within the `limits`."""
    before = old.stat()
    rights = _rights_of(old, before.st_mode)
    if new.stat().st_mode & stat.S_IXUSR:
        rights = {entry: bits | ENTER * bool(bits & READ) for entry, bits in rights.items()}
    _set_rights(new, rights)
    _change_owner(new, -1, before.st_gid)
    if new.stat().st_gid != before.st_gid:
        limits = {*limits, *readers_of(old, before)}
        if not limits:  # another group gets what everybody had
            _set_rights(new, rights | {(_OWNING_GROUP, _NO_ID): rights[_OTHERS, _NO_ID]})
    if limits:
        _close(new, limits)
    if all(before.st_uid in limit.users for limit in limits):
        _change_owner(new, before.st_uid, -1)
