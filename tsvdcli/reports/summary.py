"""The summary of a batch, for the terminal and the page alike."""

from __future__ import annotations

from collections.abc import Sequence

from tsvdcli.reports.lines import Line, size_before
from tsvdcli.reports.wording import Report, counted, number, times


def _counts(reports: Sequence[Report]) -> str:
    failed = sum(bool(report.get("error")) for report in reports)
    skipped = sum(bool(report.get("skipped") and not report.get("error")) for report in reports)
    warned = sum(bool(report["warnings"]) for report in reports)
    text = f"{len(reports) - failed - skipped:,} done, {skipped:,} skipped, {failed:,} failed"
    return f"{counted(len(reports), 'input')}: {text}" + f"; {warned:,} with warnings" * (
        warned > 0
    )


def summary_lines(command: str, reports: Sequence[Report]) -> list[Line]:
    """Counts, bytes and the worst error. Skipped inputs count too, and failed ones do not."""
    lines = [Line("Batch", _counts(reports))]
    sound = [report for report in reports if "target" in report and not report.get("error")]
    if not sound:
        return lines
    before = sum(size_before(report)[0] for report in sound)
    after = sum(report["output_bytes"] for report in sound)
    kind = "factors" if command == "factors" else "archives"
    sizes = f"{before:,} bytes of data in {after:,} bytes of {kind}"
    lines.append(Line("Size", f"{sizes}, a ratio of {times(before / after)}"))
    worst = max(sound, key=lambda report: report["relative_error"] or 0)
    error = f"relative error {number(worst['relative_error'])}, in {worst['input']}"
    return [*lines, Line("Worst error", error if worst["relative_error"] else "none")]
