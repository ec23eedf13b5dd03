"""The three efforts at a glance, from the latest figures of the parts that race."""

from __future__ import annotations

from collections.abc import Callable

from benchmarks.corpus import Corpus
from benchmarks.measuring import geometric_mean, table
from benchmarks.race import EFFORTS, RELEASED, STEPS, Results, best_peer, ratio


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
    rows = [
        _row(f"Bytes over the best peer's, {len(race)} cases", race, "size", best_peer),
        _row(f"the same, {len(held_out)} held-out arrays", held_out, "size", best_peer),
    ]

    def compare(title: str, figure: str, other: str, groups: dict[str, list[Results]]) -> None:
        for group, cases in groups.items():
            rows.append(_row(f"{title}, {group}", cases, figure, lambda _: other))

    by_size = {"large arrays": large, "small arrays": small, "the field": field}
    by_origin = {f"{len(race)} cases": race, "held-out arrays": held_out, "the field": field}
    compare("Bytes over the released commit's", "size", RELEASED, by_origin)
    for step, title in zip(STEPS, ("Compression time", "Decompression time"), strict=True):
        compare(f"{title} over SZ3's", step, "SZ3", by_size)
        compare(f"{title} over the released commit's", step, RELEASED, by_origin)
        compare(f"{title} over the default's", step, "default", {"all": race + field + held_out})
    compare("Peak memory over the released commit's", "memory", RELEASED, by_origin)
    return table(["", *EFFORTS], filter(None, rows))
