"""Runs the benchmarks and writes their tables between the markers in benchmarks.md."""

from __future__ import annotations

import os
import platform
import re
import time
import traceback
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from benchmarks import (
    batches,
    commands,
    completion,
    decomposition,
    exact,
    noise,
    paper,
    paper_commands,
    race_tables,
    stages,
    summary,
    targets,
    video,
)
from benchmarks.corpus import ROOT, Corpus, usual_case
from benchmarks.measuring import THREADS
from benchmarks.options import cache_option, data_option, held_out_option, open_corpus
from benchmarks.peers import PEERS, find_setting


def machine(corpus: Corpus) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ("numpy", "scipy", "imagecodecs", "pysz", "imageio-ffmpeg", "mprod-package")
    return (
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB; "
        f"{platform.system()}, Python {platform.python_version()}, "
        + ", ".join(f"{name} {metadata.version(name)}" for name in packages)
        + "."
    )


def searches(corpus: Corpus) -> None:
    """Fill the cache with what needs no quiet machine. The parts would do so as they go."""
    for case in (*corpus.cases(), *corpus.cases("max_error"), *map(usual_case, corpus.held_out)):
        print(case, {name: find_setting(corpus, name, case) for name in PEERS}, flush=True)
    find_setting(corpus, "SZ3", corpus.field_case())
    video.search_all(corpus)


# A part returns its table, or several by the names of their markers.
PARTS: dict[str, Callable[[Corpus], str | dict[str, str] | None]] = {
    "machine": machine,
    "searches": searches,
    "race": race_tables.race,
    "field": race_tables.field,
    "held-out": race_tables.held_out,
    "summary": summary.summary,
    "install": commands.install,
    "start-up": commands.start_up,
    "decomposition": decomposition.decomposition,
    "max-error": race_tables.max_error,
    "video": video.video,
    "memory": commands.memory_limit,
    "stages": stages.stage_shares,
    "targets": targets.other_targets,
    "curves": targets.curves,
    "picture": targets.picture,
    "example-one": paper.example_one,
    "examples": paper.other_examples,
    "example-commands": paper_commands.examples,
    "example-4": paper_commands.fourth_example,
    "methods": paper_commands.methods,
    "large-tensor": paper_commands.large_tensor,
    "completion": completion.completion,
    "exact": exact.exact,
    "noise": noise.noise,
    "batch": batches.small_files,
}


def _fill(page: Path, marker: str, text: str) -> None:
    opening, closing = f"<!-- {marker} -->", f"<!-- /{marker} -->"
    before, _, rest = page.read_text().partition(opening)
    page.write_text(f"{before}{opening}\n{text}\n{rest[rest.index(closing) :]}")
    print(text, end="\n\n", flush=True)


def _add_markers(page: Path) -> None:
    """Give the page of a trial a place for each table of the real one."""
    page.parent.mkdir(parents=True, exist_ok=True)
    markers = re.findall(r"<!-- ([\w-]+) -->", (ROOT / "docs/benchmarks.md").read_text())
    kept = page.read_text() if page.exists() else ""
    missing = (m for m in markers if f"<!-- {m} -->" not in kept)
    page.write_text(kept + "".join(f"## {m}\n\n<!-- {m} -->\n<!-- /{m} -->\n\n" for m in missing))


def _run(name: str, corpus: Corpus, page: Path) -> bool:
    """Whether the part succeeds. One that fails does not cost the others their run."""
    start = time.perf_counter()
    try:
        result = PARTS[name](corpus) or {}
    except Exception:
        traceback.print_exc()
        return False
    for marker, text in ({name: result} if isinstance(result, str) else result).items():
        _fill(page, marker, text)
    print(f"{name} took {time.perf_counter() - start:.0f} s\n", flush=True)
    return True


@click.command()
@data_option
@held_out_option
@cache_option
@click.option("--baseline", help="A commit to run beside this one. Its figures are only printed.")
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(
    data: Path | None,
    held_out: Path | None,
    cache: Path,
    baseline: str | None,
    parts: tuple[str, ...],
) -> None:
    """Run PARTS, or all, on --data into docs/, or else as a trial into build/bench/."""
    warnings.filterwarnings("ignore", "the error is")  # loose bounds are meant
    with open_corpus(data, held_out, cache, baseline) as corpus, threadpool_limits(THREADS):
        page = corpus.out / "benchmarks.md"
        if not corpus.full:
            _add_markers(page)
        failed = [name for name in parts or PARTS if not _run(name, corpus, page)]
    print(f"Wrote {page}")
    if failed:
        raise click.ClickException(f"these parts failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
