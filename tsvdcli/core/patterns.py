"""The patterns that choose files and arrays by name."""

from __future__ import annotations

import fnmatch
import re
from functools import lru_cache
from pathlib import PurePosixPath

from tsvdcli.core.errors import OptionError

_MOST_ALTERNATIVES = 10_000
_INNERMOST_BRACES = re.compile(r"\{([^{}]*,[^{}]*|(\d{1,18})\.\.(\d{1,18}))\}")


def alternatives(pattern: str) -> list[str]:
    """The pattern with its braces worked out as a shell would: `{a,b}`, `{1..12}`, `{01..12}`."""
    done, todo = [], [pattern]
    while todo:
        text = todo.pop()
        if not (found := _INNERMOST_BRACES.search(text)):
            done.append(text)
            continue
        words = found[1].split(",")
        if ends := [end for end in found.group(2, 3) if end]:
            width = max(len(end) if end[0] == "0" else 0 for end in ends)
            low, high = sorted(map(int, ends))
            words = [f"{k:0{width}}" for k in range(low, high + 1)[: _MOST_ALTERNATIVES + 1]]
        todo += [text[: found.start()] + word + text[found.end() :] for word in reversed(words)]
        if len(done) + len(todo) > _MOST_ALTERNATIVES:
            raise OptionError(f"the braces in {pattern!r} stand for too many names; use * instead")
    return list(dict.fromkeys(done))


@lru_cache(maxsize=4096)
def _compiled(pattern: str) -> re.Pattern[str]:
    """A name that has brackets or braces of its own is matched by itself, too."""
    spelled = alternatives(pattern.replace("**/", "{*/,}"))  # which may stand for no folder
    forms = [form.removeprefix("./").strip("/") for form in {pattern, *spelled}]
    return re.compile("|".join([*map(re.escape, forms), *map(fnmatch.translate, forms)]))


def matches(pattern: str, name: str) -> bool:
    """A pattern may match the whole path, a folder that leads to it, or any one part."""
    path = PurePosixPath(name)
    forms = map(str, (path, *path.parts, *path.parents[:-1]))
    return any(map(_compiled(pattern).fullmatch, forms))


def matches_file(pattern: str, path: str) -> bool:
    """For a path as the user gave it, whose folders count only if the pattern has some."""
    return matches(pattern, path if "/" in pattern else PurePosixPath(path).name)
