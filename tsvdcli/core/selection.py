"""The part of an input that the user has chosen, and the patterns that choose by name."""

from __future__ import annotations

import fnmatch
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import PurePosixPath

from tsvdcli.core.errors import InputError, OptionError, listing

SMALLER_AS_IT_IS = "smaller as it is"
REFERRED_TO = "JPEG that other files refer to"
AS_IT_IS = SMALLER_AS_IT_IS, REFERRED_TO
"""The reasons for which an array that would have been compressed stays in its file."""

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


@lru_cache(maxsize=1 << 14)
def _forms(name: str) -> tuple[str, ...]:
    path = PurePosixPath(name)
    return tuple(dict.fromkeys(map(str, (path, *path.parts, *path.parents[:-1]))))


def matches(pattern: str, name: str) -> bool:
    """A pattern may match the whole path, a folder that leads to it, or any one part."""
    return any(map(_compiled(pattern).fullmatch, _forms(name)))


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """Those that the pattern `matches`. Most are ruled out by its longest plain text alone."""
    before_any_set = re.split(r"[\[{]", pattern)[0]
    text = max(re.split(r"[*?/]", before_any_set.removeprefix("./")), key=len)
    return [name for name in names if text in name and matches(pattern, name)]


def matches_file(pattern: str, path: str) -> bool:
    """For a path as the user gave it, whose folders count only if the pattern has some."""
    return matches(pattern, path if "/" in pattern else PurePosixPath(path).name)


@dataclass(frozen=True)
class Selection:
    """The part of a file or folder to work on, and how to read raw binary.

    `rules` has each rule's pattern, and whether it makes what matches lossy or exact. `listed`
    has the lines of --files-from. Under `stack`, files of one array each are frames of a tensor.
    Under `matrices`, data variables of two axes are compressed too. Under `each`, what lies beside
    a file in its folder has no bearing on it.

    The last two fields come from the pipeline, and are in no archive. A reader that is told the
    `memory` may keep the values that it has decoded, for later passes. `as_is` names arrays whose
    files are to keep their own bytes, each with the reason.
    """

    dataset: Sequence[str] = ()
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    shape: Sequence[int] | None = None
    dtype: str | None = None
    rules: Sequence[tuple[str, bool]] = ()
    listed: Sequence[str] = ()
    stack: bool = False
    matrices: bool = False
    each: bool = False
    memory: int = field(default=0, compare=False)
    as_is: Mapping[str, str] = field(default_factory=dict, compare=False)

    @property
    def is_partial(self) -> bool:
        return bool(self.dataset or self.include or self.exclude)

    @property
    def named(self) -> list[str]:
        """The names given with --dataset, as a format spells them."""
        return [name.strip("/") for name in self.dataset]

    def paths_in(self, source: str) -> list[str]:
        """What an output must not replace or lie inside: the source, or the files stacked in it."""
        is_named = self.stack and self.listed
        return [os.path.join(source, line) for line in self.listed] if is_named else [source]

    def admits(self, name: str, former_name: str | None = None) -> bool:
        if not (self.include or self.exclude):
            return True
        names = [known for known in (name, former_name) if known]

        def any_matches(patterns: Sequence[str]) -> bool:
            return any(matches(pattern, known) for pattern in patterns for known in names)

        return (not self.include or any_matches(self.include)) and not any_matches(self.exclude)

    def rule_for(self, *names: str) -> int | None:
        """The number of the last rule that matches an array or file by one of its names."""
        matching = (
            number
            for number, (pattern, _) in enumerate(self.rules)
            if any(matches(pattern, name) for name in names)
        )
        return max(matching, default=None)

    def has_lossy_rule(self, name: str) -> bool:
        """Whether a rule makes it lossy. Some arrays yield only to that, and not to --dataset."""
        return self.rule_for(name) is not None and bool(self.compresses(name))

    def compresses(self, name: str) -> bool | None:
        """Whether the user wants this array or file lossy; None leaves it to its format."""
        if (number := self.rule_for(name)) is not None:
            return self.rules[number][1]
        return True if name in self.named else None

    def pick(self, names: Sequence[str]) -> list[str]:
        """The names chosen among those of a file's arrays."""
        choices = listing(names, 20)
        wanted = self.named
        for name in wanted:
            if name not in names:
                raise InputError(f"it has no dataset {name!r}; choose from: {choices}")
        picked = [name for name in dict.fromkeys(wanted or names) if self.admits(name)]
        if self.is_partial and not picked:
            raise InputError(f"--include and --exclude leave no dataset; choose from: {choices}")
        return picked
