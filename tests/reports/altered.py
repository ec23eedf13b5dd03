"""For wording that depends on choices of the encoder, which no option can force."""

from dataclasses import replace

from tsvdcli.pipeline.commands.info import recorded_report
from tsvdcli.reports.lines import report_lines


def info_with(archive, **fields):
    """The lines of `tsvd info` by their labels, if the archive's array had these fields."""
    report = recorded_report(archive)
    report.only_array = replace(report.only_array, **fields)
    return {line.label: line.text for line in report_lines(report)}
