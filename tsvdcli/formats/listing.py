"""Lists of files, as people save them, and the paths that their lines name."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from tsvdcli.core.errors import InputError
from tsvdcli.core.selection import matching

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_BLANKS = " \t\f\v\x1a\xa0\u200b\u202a\u202c\u3000\ufeff"
_QUOTED = re.compile(r"""["'“‘„](.+)["'”’“]""")


def _text(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    for start, name in enumerate(("utf-16-be", "utf-16-le")):  # unmarked, half the bytes are 0
        if not encoding and data[start::2].count(0) > len(data) / 3:
            encoding = name
    return data.decode(encoding, "replace") if encoding else data.decode(errors="surrogateescape")


def read_list(data: bytes) -> tuple[str, ...]:
    """The lines that are neither blank nor comments. NUL ends a line too, as in `find -print0`."""
    lines = (line.strip(_BLANKS) for line in re.split(r"[\r\n\0\u2028]", _text(data)))
    return tuple(line for line in lines if line.strip(',;"' + _BLANKS) and line[0] != "#")


def _spellings(line: str) -> Iterator[str]:
    """What a line may stand for, the most literal first."""
    yield line
    for text in dict.fromkeys([line, re.sub(r"\s+#.*", "", line)]):
        bare = text.strip(",;" + _BLANKS)
        if quoted := _QUOTED.fullmatch(bare):
            bare = quoted[1].strip(_BLANKS)
        if bare.startswith("file://"):
            bare = unquote(bare.removeprefix("file://"))
        yield bare
        yield bare.replace("\\", "/")
        yield re.sub(r"\\(\W)", r"\1", bare)  # as a shell escapes spaces
        data = bare.replace("\\", "/").encode(errors="surrogateescape")
        yield from (os.fsdecode(data), data.decode("cp1252", "replace"))


def _relative_forms(path: str, root: Path) -> Iterator[str]:
    """The path from the folder on, wherever the list was made. The folder itself is "."."""
    parts = [part for part in path.split("/") if part not in ("", ".")]
    if not path.startswith("/"):
        yield "/".join(parts) or "."
    folder, name = os.path.split(os.path.expanduser(path))
    if path.startswith(("/", "~", "..")) and os.path.isdir(folder):
        yield Path(os.path.relpath(Path(folder).resolve() / name, root.resolve())).as_posix()
    names = {root.name, root.resolve().name}
    yield from ("/".join(parts[k + 1 :]) or "." for k, part in enumerate(parts) if part in names)


def _composed(name: str) -> str:
    """macOS spells é as two characters where others use one."""
    return unicodedata.normalize("NFC", name)


class _Index:
    def __init__(self, paths: Sequence[str]) -> None:
        self._paths = {path: _composed(path) for path in paths}
        self._under: dict[str, list[str]] = {}
        self._with_part: dict[str, list[str]] = {}
        for path, composed in self._paths.items():
            parts = composed.split("/")
            for count, part in enumerate(parts):
                self._under.setdefault("/".join(parts[: count + 1]), []).append(path)
                self._with_part.setdefault(part, []).append(path)

    def find(self, form: str) -> list[str]:
        """A path names itself and what is under it. All else is a pattern, as for --include."""
        if form == ".":
            return list(self._paths)
        composed = _composed(form)
        found = self._under.get(composed) or self._with_part.get(composed)
        if found or not set(form) & set("*?[{"):
            return [form] if form in self._paths else found or []
        return [path for name in matching(composed, self._under) for path in self._under[name]]


def listed_paths(lines: Sequence[str], paths: Sequence[str], root: Path) -> set[str]:
    """Those of a folder's paths that the lines name. Every line must name one."""
    index, idle = _Index(paths), []
    chosen: set[str] = set()
    for line in lines:
        forms = (form for text in _spellings(line) for form in _relative_forms(text, root))
        if found := next(filter(None, map(index.find, forms)), None):
            chosen.update(found)
        else:
            idle.append(line)
    if idle:
        more = f", nor do {len(idle) - 1} more" if idle[1:] else ""
        example = f" (paths there look like {paths[len(paths) // 2]})" if paths else ""
        raise InputError(
            f"the line {idle[0][:200]!r} of --files-from matches no file{more}{example}; "
            "correct it, or put # before it"
        )
    return chosen
