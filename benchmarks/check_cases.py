"""The cases of `make bench-check`, in their groups."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.commands import write_datasets
from benchmarks.corpus import ROOT, Case, Corpus, turbulence, usual_case
from benchmarks.examples import FIRST_EXAMPLES, FIRST_TOLERANCE, PRINTED, is_at_hand

USUAL_GROUPS = (
    "example-1",
    "examples",
    "plain-factors",
    "compress",
    "decompress",
    "held-out",
    "held-out-decompress",
    "folders",
    "start-up",
)
FURTHER_GROUPS = ("recipe", "fast", "folders-decompress", "folders-verify")
"""These run only when they are named, which keeps the usual check short."""

_FOLDERS, _FOLDER_TOLERANCES = ("CroppedYale", "coil"), ("0.05", "0.1")
_YALE_TENSOR = "--reshape", "192x1140x168", "--tol", "0.05"
_FEW_MEGABYTES = range(10**6, 10**7)


@dataclass(frozen=True)
class CheckCase:
    """One step of one contender. Each is given as its name, followed by its arguments.

    Neighbours with the same contender share its process.
    """

    group: str
    name: str
    contender: tuple
    step: tuple = ("compress",)

    @property
    def reads_archive(self) -> bool:
        return self.step[0] in ("decompress", "verify")

    def __str__(self) -> str:
        return f"{self.group}:{self.name}"


def _examples(corpus: Corpus) -> Iterator[CheckCase]:
    data = corpus.data and str(corpus.data)
    for example, tolerances in (
        dict.fromkeys(FIRST_EXAMPLES, (FIRST_TOLERANCE,)) | PRINTED
    ).items():
        group = "example-1" if example in FIRST_EXAMPLES else "examples"
        contender = "Factorisation", example, data
        for tol in tolerances if is_at_hand(example, corpus.data) else ():
            yield CheckCase(group, f"{example} {tol:g}", contender, ("factorise", tol))


def _in_memory(case: Case, **options: str) -> tuple:
    return "Ours", str(case.path), case.target, case.bound, options


def _round_trips(cases: Iterable[Case], there: str, back: str) -> Iterator[CheckCase]:
    for case in cases:
        yield CheckCase(there, str(case), _in_memory(case))
        yield CheckCase(back, str(case), _in_memory(case), ("decompress",))


def _arrays(corpus: Corpus) -> Iterator[CheckCase]:
    tuned, held_out = corpus.cases(), list(map(usual_case, corpus.held_out))
    yield from _round_trips(tuned, "compress", "decompress")
    yield from _round_trips(held_out, "held-out", "held-out-decompress")
    for case in tuned + held_out:
        if case.path.stat().st_size in _FEW_MEGABYTES:
            yield CheckCase("fast", str(case), _in_memory(case, effort="fast"))


def _command(source: Path, suffix: str, *options: object) -> tuple:
    return "Command", str(source), suffix, *map(str, options)


def _folders(corpus: Corpus) -> Iterator[CheckCase]:
    folders = (
        [corpus.data / name for name in _FOLDERS] if corpus.data else [ROOT / "sample_data/shapes"]
    )
    for folder in filter(Path.exists, folders):
        for tol in _FOLDER_TOLERANCES:
            name, contender = f"{folder.name} {tol}", _command(folder, ".tsvd", "--tol", tol)
            yield CheckCase("folders", name, contender)
            for step in ("decompress", "verify"):
                yield CheckCase(f"folders-{step}", name, contender, (step,))


def _yale_commands(data: Path) -> Iterator[CheckCase]:
    if (array := data / "yale.npy").exists():
        yield CheckCase("plain-factors", "yale 0.05", _command(array, ".npz", *_YALE_TENSOR))
    if (folder := data / "CroppedYale").exists():
        lights = "--files-from", ROOT / "sample_data/yale_b_lights.txt"
        yield CheckCase(
            "recipe", "CroppedYale 0.05", _command(folder, ".tsvd", *lights, *_YALE_TENSOR)
        )


def _start_up(scratch: Path) -> Iterator[CheckCase]:
    np.save(small := scratch / "small.npy", turbulence((16, 24, 24)))
    write_datasets(many := scratch / "many.h5", 200)
    for name, source in (("one file of 37 kB", small), ("200 tiny datasets", many)):
        yield CheckCase("start-up", name, _command(source, ".tsvd", "--tol", 0.01))


def all_cases(corpus: Corpus, scratch: Path) -> list[CheckCase]:
    """Every case whose input is at hand. Generated inputs go into `scratch`."""
    return [
        *_examples(corpus),
        *(_yale_commands(corpus.data) if corpus.data else ()),
        *_arrays(corpus),
        *_folders(corpus),
        *_start_up(scratch),
    ]


def chosen_cases(cases: Sequence[CheckCase], words: Sequence[str]) -> list[CheckCase]:
    """A word is `all`, a group, or a group with a colon and any part of a case's name."""

    def is_named(case: CheckCase, word: str) -> bool:
        group, _, part = word.partition(":")
        return group in ("all", case.group) and part in case.name

    for word in words:
        if not any(is_named(case, word) for case in cases):
            groups = ", ".join(dict.fromkeys(case.group for case in cases))
            raise ValueError(f"{word} names no case; with this data the groups are {groups}")
    return [case for case in cases if any(is_named(case, w) for w in words or USUAL_GROUPS)]
