"""Runs the benchmarks and writes their tables between the markers in benchmarks.md."""

from __future__ import annotations

import os
import platform
import re
import tempfile
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import click

from benchmarks import commands, paper, race, stages
from benchmarks.corpus import ROOT, Corpus, generated


def machine(corpus: Corpus) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ("numpy", "scipy", "numba", "imagecodecs", "mprod-package")
    return (
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB; "
        f"{platform.system()}, Python {platform.python_version()}, "
        + ", ".join(f"{name} {metadata.version(name)}" for name in packages)
        + "."
    )


PARTS: dict[str, Callable[[Corpus], str | dict[str, str] | None]] = {
    "machine": machine,
    "race": race.race,
    "stages": stages.stage_shares,
    "decomposition": stages.decomposition,
    "large": commands.large_arrays,
    "start-up": commands.start_up,
    "targets": commands.other_targets,
    "example-one": paper.example_one,
    "examples": paper.other_examples,
    "curves": race.curves,
    "picture": commands.picture,
}


def _fill(page: Path, marker: str, text: str) -> None:
    opening, closing = f"<!-- {marker} -->", f"<!-- /{marker} -->"
    before, _, rest = page.read_text().partition(opening)
    page.write_text(f"{before}{opening}\n{text}\n{rest[rest.index(closing) :]}")
    print(text, end="\n\n", flush=True)


@click.command()
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(data: Path | None, parts: tuple[str, ...]) -> None:
    """Run PARTS, or all, on a folder of .npy files or else on small generated data."""
    out = ROOT / ("docs" if data else "build/bench")
    page = out / "benchmarks.md"
    with tempfile.TemporaryDirectory() as folder:
        paths = sorted(data.resolve().glob("*.npy")) if data else generated(Path(folder))
        if not paths:
            raise click.UsageError(f"{data} holds no .npy file")
        if not data:
            out.mkdir(parents=True, exist_ok=True)
            markers = re.findall(r"<!-- ([\w-]+) -->", (ROOT / "docs/benchmarks.md").read_text())
            page.write_text("".join(f"## {m}\n\n<!-- {m} -->\n<!-- /{m} -->\n\n" for m in markers))
        for name in parts or PARTS:
            result = PARTS[name](Corpus(paths, out, bool(data))) or {}
            for marker, text in ({name: result} if isinstance(result, str) else result).items():
                _fill(page, marker, text)
    print(f"Wrote {page}")


if __name__ == "__main__":
    main()
