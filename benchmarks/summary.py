"""The three efforts at a glance, from the latest figures of the parts that race."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from benchmarks.corpus import Corpus
from benchmarks.measuring import geometric_mean, table
from benchmarks.race import BASELINE, EFFORTS, STEPS, Results, best_peer, ratio


def _row(label: str, cases: list[Results], figure: str, other: Callable[[Results], str]) -> list:
    def cell(effort: str) -> str:
        ratios = [ratio(results, figure, effort, other(results)) for results in cases]
        worst = f" ({max(ratios):.2f})" if len(ratios) > 1 else ""
        return f"{geometric_mean(ratios):.2f}{worst}"

    return [label, *map(cell, EFFORTS)] if cases else []


def summary(corpus: Corpus) -> str | None:
    race, field, held_out = (
        list(corpus.recorded(part).values()) for part in ("race", "field", "held-out")
    )
    if not race:
        print("The race has not run with this cache, so the summary stays as it is.")
        return None
    large = [results for results in race if results["default"]["large"]]
    small = [results for results in race if not results["default"]["large"]]
    by_size = {"large arrays": large, "small arrays": small, "the field": field}
    by_origin = {f"{len(race)} cases": race, "held-out arrays": held_out, "the field": field}
    titles = {"size": "Bytes", "compress": "Compression time", "decompress": "Decompression time"}

    def against(other: str, figures: Iterable[str], groups: dict[str, list[Results]]) -> list:
        return [
            _row(f"{titles[figure]} over {other}'s, {group}", cases, figure, lambda _: other)
            for figure in figures
            for group, cases in groups.items()
        ]

    if corpus.baseline:
        print(table(["", *EFFORTS], filter(None, against(BASELINE, titles, by_origin))), end="\n\n")
    rows = [
        _row(f"Bytes over the best peer's, {len(race)} cases", race, "size", best_peer),
        _row(f"the same, {len(held_out)} held-out arrays", held_out, "size", best_peer),
        *against("SZ3", STEPS, by_size),
    ]
    return table(["", *EFFORTS], filter(None, rows))
