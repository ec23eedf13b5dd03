"""The parts that race, and the tables that they fill."""

from __future__ import annotations

import statistics
from collections.abc import Sequence

from benchmarks.corpus import Corpus, usual_case
from benchmarks.measuring import geometric_mean, table
from benchmarks.peers import PEERS
from benchmarks.race import (
    BASELINE,
    EFFORTS,
    STEPS,
    WITHOUT_FACTORS,
    Results,
    best_peer,
    ratio,
    run_cases,
)


def _sizes(cases: dict[str, Results], names: Sequence[str]) -> str:
    rows, shares = [], []
    for case, results in cases.items():
        peer = best_peer(results)
        shares.append([ratio(results, "size", name, peer) for name in names])
        cells = [
            f"{results[name]['size']:,} ({share:.2f})"
            for name, share in zip(names, shares[-1], strict=True)
        ]
        rows.append([case, f"{results[peer]['size']:,} {peer}", *cells])
    means = [f"**{geometric_mean(column):.3f}**" for column in zip(*shares, strict=True)]
    return table(["Array, bound", "Best peer", *names], [*rows, ["**geometric mean**", "", *means]])


def _stored(results: Results) -> list[str]:
    """Whether there are factors, the sides of a slice, and the mean stored rank."""
    default = results["default"]
    ranks, plain = default["stored_ranks"], default["slices_multiplied_out"]
    if len(ranks) <= plain:
        return ["none", "", ""]
    sides, rank = default["tensor_shape"][:2], statistics.mean(ranks)
    return [
        f"{len(ranks) - plain:,} of {len(ranks):,}",
        "×".join(map(str, sides)),
        f"{rank:.1f} ({rank / min(sides):.2f})",
    ]


def _factors(cases: dict[str, Results]) -> str:
    header = [
        "Slices as factors",
        "Slice",
        "Mean stored rank",
        "Bytes with Q = I",
        "Ours over that",
    ]
    rows = [
        [
            case,
            *_stored(results),
            f"{results[WITHOUT_FACTORS]['size']:,}",
            f"{ratio(results, 'size', 'default', WITHOUT_FACTORS):.3f}",
        ]
        for case, results in cases.items()
    ]
    return table(["Array, bound", *header], rows)


def _details(cases: dict[str, Results]) -> str:
    forms = {"size": ",", "error": ".1%", **dict.fromkeys(STEPS, ".3f"), "memory": ".0f"}
    rows = [
        ["" if index else case, name, *(format(result[key], form) for key, form in forms.items())]
        for case, results in cases.items()
        for index, (name, result) in enumerate(results.items())
        if "error" in result and name not in (WITHOUT_FACTORS, BASELINE)
    ]
    header = ["Bytes", "Error over bound", "Compress, s", "Decompress, s", "Peak MB"]
    return table(["Array, bound", "Codec", *header], rows)


def race(corpus: Corpus) -> dict[str, str]:
    cases = run_cases(corpus, "race", corpus.cases(), (*EFFORTS, WITHOUT_FACTORS, *PEERS), runs=5)
    return {
        "race": _sizes(cases, EFFORTS),
        "factors": _factors(cases),
        "race-details": _details(cases),
    }


def field(corpus: Corpus) -> str:
    names = (*EFFORTS, "SZ3")
    return _details(run_cases(corpus, "field", [corpus.field_case()], names, runs=2))


def max_error(corpus: Corpus) -> dict[str, str]:
    ours = ("default",)
    cases = run_cases(corpus, "max-error", corpus.cases("max_error"), (*ours, *PEERS), runs=2)
    return {"max-error": _sizes(cases, ours), "max-error-details": _details(cases)}


def held_out(corpus: Corpus) -> dict[str, str]:
    if not corpus.held_out:
        print("No held-out arrays were given, so their tables stay as they are.")
        return {}
    names = (*EFFORTS, WITHOUT_FACTORS, *PEERS)
    cases = run_cases(corpus, "held-out", map(usual_case, corpus.held_out), names, runs=2)
    return {
        "held-out": _sizes(cases, EFFORTS),
        "held-out-factors": _factors(cases),
        "held-out-details": _details(cases),
    }
