"""The report of `tsvd complete` in words, for the terminal and the page alike."""

from __future__ import annotations

import math

from tsvdcli.reports.wording import Report, counted, number

_MOST_ARRAYS = 4


def filling(array: Report) -> str:
    """What was filled in one array, and how well."""
    share = array["filled"] / math.prod(array["shape"])
    text = f"filled {counted(array['filled'], 'gap')}, {share:.1%} of the values"
    if array["estimated_rmse"] is not None:
        text += f"; estimated RMSE {number(array['estimated_rmse'], 3)}"
    elif array["filled"]:
        text += "; too few values are known to estimate the error"
    if places := array["places_never_known"]:
        text += f"; {counted(places, 'place')} with no value in any frame left unfilled"
    return text


def fillings(report: Report) -> str:
    """The same for a whole input, on one line."""
    arrays = [array for array in report.get("arrays", ()) if array["gaps"]]
    texts = [f"{array['name']}: {filling(array)}" for array in arrays[:_MOST_ARRAYS]]
    if others := len(arrays[_MOST_ARRAYS:]):
        texts.append(f"--json lists {counted(others, 'more array')}")
    return ". ".join(texts) or filling(report)
