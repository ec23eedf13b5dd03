"""Fails where this checkout is slower than the last release, or makes larger files."""

from __future__ import annotations

import functools
import itertools
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import click

from benchmarks.check_cases import USUAL_GROUPS, CheckCase, all_cases, chosen_cases
from benchmarks.corpus import Corpus
from benchmarks.measuring import geometric_mean, in_turns, table
from benchmarks.options import cache_option, data_option, held_out_option, open_corpus
from benchmarks.worker import Worker

RELEASED = "f52c5c0"
"""The commit of the last release."""

MOST_TIME = 1.15
MOST_BYTES = 1.02

_JITTER_SECONDS = 0.001
"""Waking a thread can take this long, so a smaller difference says nothing about the code."""

# A long run evens out its own noise, so a wide lead in one is not worth the minutes to confirm.
_LONG_SECONDS, _WIDE_LEAD = 1.5, 0.75
_MOST_RUNS = 100
_ENOUGH_SECONDS, _ENOUGH_SECONDS_THOROUGHLY = 0.6, 4


@dataclass(frozen=True)
class Figures:
    """A step's least time, and the `bytes` or `rank` of what it made."""

    seconds: float
    outcome: dict[str, int]

    def sizes(self) -> str:
        return ", ".join(f"{name} {value:,}" for name, value in self.outcome.items())


@dataclass(frozen=True)
class Comparison:
    case: CheckCase
    ours: Figures
    baseline: Figures

    @property
    def time_ratio(self) -> float:
        return self.ours.seconds / self.baseline.seconds

    def outcome_ratio(self, name: str) -> float | None:
        if name not in self.ours.outcome:
            return None
        return self.ours.outcome[name] / self.baseline.outcome[name]

    @property
    def is_slower(self) -> bool:
        return self.ours.seconds > MOST_TIME * self.baseline.seconds + _JITTER_SECONDS

    @property
    def faults(self) -> list[str]:
        found = {
            "slower": self.is_slower,
            "larger": (self.outcome_ratio("bytes") or 1) > MOST_BYTES,
            "higher rank": (self.outcome_ratio("rank") or 1) > 1,
        }
        return [fault for fault, is_so in found.items() if is_so]


def _compare(case: CheckCase, workers: dict[str, Worker], is_thorough: bool) -> Comparison:
    timers = {
        side: functools.partial(worker.seconds, *case.step) for side, worker in workers.items()
    }
    times = {side: timer() for side, timer in timers.items()}
    ours, baseline = times.values()
    if is_thorough or baseline < _LONG_SECONDS or ours > _WIDE_LEAD * baseline:
        enough = _ENOUGH_SECONDS_THOROUGHLY if is_thorough else _ENOUGH_SECONDS
        times = in_turns(timers, _MOST_RUNS, times, enough)
    figures = (
        Figures(times[side], {} if case.reads_archive else worker.result("outcome"))
        for side, worker in workers.items()
    )
    return Comparison(case, *figures)


def measure(corpus: Corpus, cases: Iterable[CheckCase], is_thorough: bool) -> Iterator[Comparison]:
    for (maker, *arguments), neighbours in itertools.groupby(cases, lambda case: case.contender):
        start = functools.partial(Worker, corpus, f"benchmarks.contenders:{maker}", *arguments)
        with start() as ours, start(baseline=True) as baseline:
            for number, case in enumerate(neighbours):
                if number == 0 and case.reads_archive:
                    ours.result("compress")
                    baseline.result("compress")
                found = _compare(case, {"ours": ours, "baseline": baseline}, is_thorough)
                print(f"{case} takes {found.time_ratio:.2f} of the baseline's time", flush=True)
                yield found


def confirmed(
    first: Sequence[Comparison], again: Callable[[list[CheckCase]], Iterable[Comparison]]
) -> list[Comparison]:
    """What seems slower is measured anew, later and in new processes, and that result stands."""
    suspects = [found.case for found in first if found.is_slower]
    if suspects:
        print(f"\nMeasuring again what seems slower: {len(suspects)} of {len(first)}.")
    second = {str(found.case): found for found in again(suspects)}
    return [second.get(str(found.case), found) for found in first]


def _by_group(comparisons: Iterable[Comparison]) -> dict[str, list[Comparison]]:
    groups: dict[str, list[Comparison]] = {}
    for found in comparisons:
        groups.setdefault(found.case.group, []).append(found)
    return groups


def _table_of_cases(groups: dict[str, list[Comparison]]) -> str:
    rows = [
        [
            found.case,
            f"{found.ours.seconds:.3f}",
            f"{found.baseline.seconds:.3f}",
            f"{found.time_ratio:.2f}",
            found.ours.sizes(),
            found.baseline.sizes(),
            ", ".join(found.faults),
        ]
        for found in itertools.chain(*groups.values())
    ]
    return table(["Case", "Seconds", "Baseline's", "Ratio", "Size", "Baseline's", "Fault"], rows)


def _table_of_groups(groups: dict[str, list[Comparison]]) -> str:
    def cell(ratios: Iterable[float | None]) -> str:
        known = [ratio for ratio in ratios if ratio is not None]
        return f"{geometric_mean(known):.3f} ({max(known):.3f})" if known else ""

    rows = [
        [
            group,
            len(members),
            cell(found.time_ratio for found in members),
            *(cell(found.outcome_ratio(name) for found in members) for name in ("bytes", "rank")),
        ]
        for group, members in groups.items()
    ]
    return table(["Geometric mean (worst) of the ratios", "Cases", "Time", "Bytes", "Rank"], rows)


@click.command()
@data_option
@held_out_option
@cache_option
@click.option("--baseline", default=RELEASED, show_default=True, help="The commit to compare with.")
@click.option("--thorough", is_flag=True, help="Measure each case at length, for exact ratios.")
@click.argument("only", nargs=-1)
def main(
    data: Path | None,
    held_out: Path | None,
    cache: Path,
    baseline: str,
    thorough: bool,
    only: tuple[str, ...],
) -> None:
    """Run the usual groups in turns with the baseline, or ONLY `all`, GROUP or GROUP:NAME."""
    start = time.perf_counter()
    with (
        open_corpus(data, held_out, cache, baseline) as corpus,
        tempfile.TemporaryDirectory() as scratch,
    ):
        try:
            cases = chosen_cases(all_cases(corpus, Path(scratch)), only)
        except ValueError as error:
            raise click.UsageError(str(error)) from None
        first = list(measure(corpus, cases, thorough))
        comparisons = confirmed(first, functools.partial(measure, corpus, is_thorough=True))
    groups = _by_group(comparisons)
    print("", _table_of_cases(groups), "", _table_of_groups(groups), "", sep="\n")
    if not only and (absent := [group for group in USUAL_GROUPS if group not in groups]):
        print(f"There was no data for {', '.join(absent)}.")
    print(f"The check against {baseline} took {time.perf_counter() - start:.0f} s.")
    if failed := [
        f"{found.case} ({', '.join(found.faults)})" for found in comparisons if found.faults
    ]:
        raise click.ClickException(f"worse than the baseline: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
