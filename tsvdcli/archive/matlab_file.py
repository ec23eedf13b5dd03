"""A file of factors for MATLAB: the members of the .npz file, each with its axes in that order."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from tsvdcli.archive.container import reading_container
from tsvdcli.archive.member_file import MemberWriter
from tsvdcli.core.arrays import Array
from tsvdcli.core.errors import ArchiveError, OutputError

MATLAB_SUFFIX = ".mat"
_HEADER = b"MATLAB 5.0 MAT-file, with the t-SVD factors of tsvd"
"""In place of the library's, which has the time of the run."""

_CONTENTS = "tsvd_members"
"""Each member's name, shape and type, since MATLAB has no array of fewer than two axes."""

_MOST_BYTES = (1 << 31) - 1024
"""Of one variable, in the format that both MATLAB and Octave read."""


def _variable_name(member: str) -> str:
    return member.replace(".", "_tile")


def _for_matlab(member: Array) -> Array | str:
    """Names become text, and a list of them a column of cells."""
    if member.dtype.kind != "S":
        return member
    names = [name.decode(errors="replace") for name in member.ravel().tolist()]
    return np.array(names, object)[:, None] if member.ndim else names[0]


def write_for_matlab(npz: Path, path: Path) -> None:
    """One member at a time, so that only one is in memory."""
    import scipy.io

    contents = []
    with np.load(npz) as members, path.open("wb") as file:
        for name in members.files:
            if (member := members[name]).nbytes > _MOST_BYTES:
                raise OutputError(f"{name} takes over 2 GB, too much for .mat; write a .h5 file")
            scipy.io.savemat(file, {_variable_name(name): _for_matlab(member)})
            text = member.tobytes().hex() if member.dtype.kind == "S" else None
            contents.append((name, member.shape, member.dtype.str, text))
        scipy.io.savemat(file, {_CONTENTS: json.dumps(contents)})
        file.seek(0)
        file.write(_HEADER.ljust(116))


def is_for_matlab(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(6) == _HEADER[:6]


def read_from_matlab(path: Path, npz: Path) -> None:
    """Writes the .npz file that this one was made from. Its checksums then apply again."""
    import scipy.io

    with reading_container():
        variables = scipy.io.loadmat(path)
        if _CONTENTS not in variables:
            raise ArchiveError("it is a .mat file that `tsvd factors` did not write")
        members = {
            name: np.frombuffer(bytes.fromhex(text), dtype).reshape(shape)
            if text
            else variables[_variable_name(name)].astype(dtype).reshape(shape)
            for name, shape, dtype, text in json.loads(variables[_CONTENTS].item())
        }
    with MemberWriter.open(npz, False) as writer:
        for name, member in members.items():
            writer.add(name, member)
