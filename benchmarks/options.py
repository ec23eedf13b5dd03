"""The options that the benchmarks and the check share, and the corpus that they describe."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from benchmarks.corpus import ROOT, Corpus, trial_arrays

_FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)

data_option = click.option("--data", type=_FOLDER, help="A folder of .npy files.")
held_out_option = click.option(
    "--held-out", type=_FOLDER, help="A folder of .npy files that nobody tunes on."
)
cache_option = click.option(
    "--cache",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    default=ROOT / "build/bench-cache",
    help="Where searched settings, the field and the baseline are kept.",
)


def _arrays(folder: Path) -> list[Path]:
    if not (paths := sorted(folder.glob("*.npy"))):
        raise click.UsageError(f"{folder} holds no .npy file")
    return paths


@contextmanager
def open_corpus(
    data: Path | None, held_out: Path | None, cache: Path, baseline: str | None
) -> Iterator[Corpus]:
    out = ROOT / ("docs" if data else "build/bench")
    with tempfile.TemporaryDirectory() as folder:
        paths = _arrays(data) if data else trial_arrays(Path(folder))
        yield Corpus(paths, _arrays(held_out) if held_out else [], out, cache, data, baseline)
