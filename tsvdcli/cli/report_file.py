"""The file that --report names, and what a resumed batch keeps of the earlier one."""

from __future__ import annotations

import csv
import io
import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from tsvdcli.core.errors import OptionError
from tsvdcli.core.selection import Selection
from tsvdcli.pipeline.files.inputs import is_special
from tsvdcli.pipeline.files.outputs import check_output, made_from, writable
from tsvdcli.pipeline.files.snapshot import Snapshot
from tsvdcli.reports.json_csv import to_csv, to_json
from tsvdcli.reports.report import Outcome

_KINDS = {".html": "page", ".htm": "page", ".csv": "csv", ".json": "json"}


def _earlier_rows(name: str, kind: str) -> list[dict[str, Any]] | None:
    """The rows of a report that tsvd wrote; a page gives none. None for any other file."""
    with suppress(OSError, ValueError, csv.Error):
        text = Path(name).read_text("utf-8-sig")
        if kind == "page":
            return [] if re.search(r"<title>tsvd \w+: ", text[:1000]) else None
        rows = list(csv.DictReader(io.StringIO(text))) if kind == "csv" else json.loads(text)
        rows = rows if isinstance(rows, list) else [rows]
        keys = {"input", "output", "warnings"}
        if rows and all(isinstance(row, dict) and keys <= set(row) for row in rows):
            return list(rows)
    return None


class ReportFile:
    """It is made before any work, and checks then that it can be written. A pipe gets JSON.

    To `resume` is to bring an earlier report up to date, which needs no --force.
    """

    def __init__(
        self, name: str, inputs: Sequence[tuple[str, Selection]], force: bool, resume: bool
    ) -> None:
        kind = _KINDS.get(Path(name).suffix.lower(), "json" if is_special(name) else None)
        if kind is None:
            raise OptionError(f"--report {name} must end in .html, .csv or .json")
        self._name, self._kind, self._inputs = name, kind, inputs
        is_resumed = resume and not force and os.path.isfile(name) and not is_special(name)
        self._earlier = _earlier_rows(name, kind) if is_resumed else None
        self._force = force or self._earlier is not None
        for source, selection in inputs:
            for path in selection.paths_in(source):
                check_output(name, path, self._force, flag="--report", is_text=True)

    @property
    def is_page(self) -> bool:
        return self._kind == "page"

    def _text(self, command: str, outcomes: list[Outcome]) -> str:
        if self.is_page:
            from tsvdcli.reports.page import to_html

            return to_html(command, outcomes)
        reports, earlier = [outcome.report.as_dict() for outcome in outcomes], self._earlier or []
        if self._kind == "csv":
            text = to_csv(reports, earlier)
            return text if text.isascii() else "\ufeff" + text  # or Excel takes it for a code page
        named = [report["input"] for report in reports]
        reports = [row for row in earlier if row["input"] not in named] + reports
        return to_json(reports[0] if len(reports) == 1 else reports, indent=2) + "\n"

    def write(self, command: str, outcomes: list[Outcome]) -> None:
        """A report shows values of its inputs, and so it is as private as they are."""
        with (
            made_from(Snapshot(self._inputs, is_watched=False)),
            writable(self._name, self._force) as staged,
        ):
            staged.write_bytes(self._text(command, outcomes).encode())
