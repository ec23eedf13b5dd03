"""Reports as lines of words, for the terminal and the page alike."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tsvdcli.core.errors import listing
from tsvdcli.core.options import LEAST_SIDE, PLAIN_RESHAPE
from tsvdcli.reports.report import (
    ArchiveReport,
    ArrayCompletion,
    ArrayReport,
    CompletionReport,
    Report,
)
from tsvdcli.reports.wording import (
    counted,
    flags,
    noise_found,
    number,
    promise,
    shape_and_type,
    sizes,
    times,
)

CUTS_ACROSS = (
    "--reshape alone cuts across the array's axes, which usually raises the rank; "
    "--layout says which axis goes where"
)
_FOR_THE_WHOLE = "compress gives the whole tensor's if the values fit in --memory, or with --layout"
_MUCH_LARGER = 1.05
_MEAN_WORTH_SHOWING = 0.01
_MOST_NAMES = 8
_MOST_FILLINGS = 4


class Line(NamedTuple):
    """`note` explains the line. A line that `is_detail` is left out of the default table."""

    label: str
    text: str
    note: str = ""
    is_detail: bool = False


_NO_ERROR = Line("Error", "none: every value comes back exactly")


def size_before(report: ArchiveReport) -> tuple[int, str]:
    """The input's size, and words for what it counts. A part of a file has no size on disk."""
    if report.source_bytes is not None and not report.partial:
        return report.source_bytes, "on disk"
    side = report.side_data_bytes
    return report.input_bytes + side, "of values and metadata" if side else "of values"


def ratio(report: ArchiveReport) -> float:
    return size_before(report)[0] / report.output_bytes


def _sizes(report: ArchiveReport) -> Iterator[Line]:
    before, kind = size_before(report)
    yield Line("Size", f"{before:,} bytes {kind} → {report.output_bytes:,}")
    text = times(ratio(report)) + (" smaller" if ratio(report) >= 1 else ", so it has grown")
    if report.input_bytes > _MUCH_LARGER * before:
        text += f"; {times(report.compression_ratio)} against the raw values"
    yield Line("Ratio", text)


def _storage(array: ArrayReport) -> str:
    ranks, whole = array.stored_ranks, array.slices_multiplied_out
    words = {
        "tsvd": "whole slices, rounded",
        "plain": "plain t-SVD factors Q, S and V",
        "lattice": "rounded values",
        "logarithms": "signs and logarithms, which give each value an error in proportion to it",
        "curves": "values on a curve that makes their noise uniform",
        "constant": "one constant, which meets the target",
        "exact": "an exact copy",
    }
    if whole < len(ranks) and array.is_stored_otherwise:
        tiles = f" in the first of {array.tiles:,} tiles" * (array.tiles > 1)
        other = f"another arrangement, {sizes(array.tensor_shape or ())}{tiles}"
        words["tsvd"] = f"rounded t-SVD factors of {other}" + ", with some slices whole" * (
            whole > 0
        )
    elif whole < len(ranks):
        words["tsvd"] = (
            f"t-SVD factors in {len(ranks) - whole:,} of {len(ranks):,} slices, the others whole"
            if whole
            else _stored_factors(array)
        )
    parts = [words.get(coding, coding) for coding in array.coding.split(" + ")[::-1]]
    text = "; in other tiles, ".join(parts) + ". It has no factors" * (not array.stored_as_factors)
    lacks_them = array.is_stored_otherwise or (
        array.whole_tubal_rank and not array.stored_as_factors
    )
    return text + "; `tsvd factors --reported` gives those of the tensor above" * bool(lacks_them)


def _stored_factors(array: ArrayReport) -> str:
    """Words for the stored ranks, which say why they differ from the tubal rank."""
    ranks, needed = array.stored_ranks, array.leading_rank or 0
    mean = sum(ranks) / len(ranks)
    mean = round(mean, None if mean >= 10 else 1)
    text = f"rounded t-SVD factors, of rank {mean:g} in the average slice"
    if mean > needed > 0:
        return f"{text}: more terms, coarsely rounded, take fewer bytes than {needed} precise ones"
    return text + ": weak slices need less than the tubal rank" * (mean < needed)


def transform_name(transform: str) -> str:
    names = {"fft": "the FFT", "dct": "the DCT", "M": "the matrix M"}
    return names.get(transform, f"the {transform} transform")


def _bounds_values_alone(array: ArrayReport) -> bool:
    return set(array.target) <= {"max_error", "max_relative_error"}


def shown_rank(array: ArrayReport) -> int | None:
    """The `leading_rank`, unless it is only that of a tensor which served the coding."""
    if array.whole_tubal_rank or array.coding == "plain" or not array.tensor_shape:
        return array.leading_rank
    sides = sorted(array.shape)[-2:]
    is_thin = min(array.tensor_shape[:2]) < LEAST_SIDE <= min(sides, default=0)
    return None if is_thin or " split " in (array.layout or "") else array.leading_rank


def rank_and_tensor(report: ArchiveReport) -> str:
    """Those of the main array in a few words, or '' if it has no reported tensor."""
    if not ((array := report.main) and array.whole_tensor_shape):
        return ""
    about = "~" * report.leads_with_estimate(array)
    return f"{about}{array.whole_tubal_rank} of {sizes(array.whole_tensor_shape)}"


def _rank_text(array: ArrayReport, is_estimate: bool) -> str:
    rank, target = array.leading_rank, array.target
    text = f"about {rank} (estimated)" if is_estimate else str(rank)
    transform = array.whole_transform or array.transform
    under = f" under {transform_name(transform)}" if transform else ""
    if target.get("rank") and rank == array.tubal_rank:
        text += under
    else:
        is_noise_uniform = "noise" in target and not (array.noise and array.noise.gain)
        limits_rmse = {"tol", "rmse", "psnr"} & set(target) or is_noise_uniform
        aim = "meets the target" if limits_rmse else "reaches this RMSE"
        text += f", the least at which the t-SVD{under} {aim}"
    if array.tiles > 1 and not array.whole_tubal_rank and array.coding != "plain":
        text += ". This is a tile's rank, the highest of them"
        text += f"; {_FOR_THE_WHOLE}" * (not _bounds_values_alone(array))
    return text


def _sketched_rank(array: ArrayReport, report: ArchiveReport) -> int | None:
    """The rank that the paper's sketch found, if its parameters were named."""
    is_named = {"block_size", "power_iters", "oversample"} & set(report.options)
    has_bound = {"tol", "rmse", "psnr", "noise"} & set(array.target)
    is_whole = array.coding == "plain" or array.tiles == 1
    return (
        array.tubal_rank if is_named and has_bound and is_whole and array.whole_tubal_rank else None
    )


def _tensor(array: ArrayReport, report: ArchiveReport) -> Iterator[Line]:
    shape, rank = array.whole_tensor_shape or array.tensor_shape, shown_rank(array)
    if array.leading_rank and not rank:
        why = (
            "a bound on each value has no least rank; `tsvd spectrum` gives that of a tolerance"
            if _bounds_values_alone(array)
            else _FOR_THE_WHOLE
        )
        yield Line("Tubal rank", f"not found: {why}")
    elif shape and (array.layout or (rank and array.coding != "constant")):
        rows, columns, count = shape
        text = f"{sizes(shape)}, that is {counted(count, 'slice')} of {rows}×{columns}"
        if array.tiles > 1 and not array.whole_tubal_rank and array.coding != "plain":
            text += f", in the first of {array.tiles} tiles"
        if (array.layout or "").startswith(PLAIN_RESHAPE) and "layout" not in report.options:
            text += f". {CUTS_ACROSS}"
        yield Line("Tensor", text, "the values arranged as a stack of matrices, its slices")
    if rank:
        note = "the lower it is, the more the data repeats itself"
        yield Line("Tubal rank", _rank_text(array, report.leads_with_estimate(array)), note)
    if found := _sketched_rank(array, report):
        text = f"{found}, by the paper's sketch with your parameters and no refinement"
        yield Line("Rank found", text, "compare it with the least rank above")
    if rank and (counts := array.whole_parameter_ratio or array.parameter_ratio):
        text = (
            f"{number(counts, 3)}, the count of values divided by that of the numbers in Q, S and V"
        )
        yield Line("Parameter ratio", text, "the compression ratio as the paper counts it")
    yield Line("Stored as", _storage(array))


def without_factors(report: ArchiveReport) -> str:
    """A few words to end a line on an archive, unless all of its compressed arrays are factors."""
    words = {True: "", False: ", no factors", "partly": ", factors only in part"}
    return words[report.stored_as_factors]


def _noise(array: ArrayReport) -> Iterator[Line]:
    if not (noise := array.noise):
        return
    text = noise_found(noise) + ", so the bound is tight" * noise.little_found
    yield Line("Noise", text, "its standard deviation, estimated from the values themselves")
    if array.error_over_noise:
        parts = ["channel"] * bool(noise.channels) + ["level of brightness"] * bool(noise.gain)
        where = f", in the worst {' and '.join(parts)}" if parts else ""
        yield Line("Error over noise", number(array.error_over_noise, 3) + where)


def _errors(array: ArrayReport) -> Iterator[Line]:
    if not array.max_error and array.max_error is not None:
        yield _NO_ERROR
        return
    seen = array.as_seen
    meaning = "after scale and offset" if array.physical else "the error's norm over the data's"
    yield Line("Relative error", f"{number(seen.relative_error)}, {meaning}")
    psnr = f", PSNR {array.psnr:.1f} dB" if array.psnr is not None else ""
    if share := array.max_relative_error:
        psnr += f"; no value is off by over {number(share)} of itself"
    yield Line(
        "Other errors",
        f"largest {number(seen.max_error)}, RMSE {number(seen.rmse)}{psnr}",
        "RMSE is the root mean square error; PSNR compares it with the range of the values",
    )
    if (change := array.mean_change) is not None:
        text = f"{number(change, 3)} of the mean magnitude"
        yield Line("Mean change", text, "totals move by as much", change < _MEAN_WORTH_SHOWING)


def worst_file_text(report: ArchiveReport) -> str:
    """'' unless some file of a folder has changed."""
    if not (worst := report.worst_file) or worst.relative_error == 0:
        return ""
    if worst.relative_error is None:
        return f"{worst.name}, which held only zeros"
    return f"{worst.name}, with a relative error of {number(worst.relative_error)}"


def measured_against_target(array: ArrayReport) -> str:
    """The errors in the terms of the array's target."""
    seen, target = array.as_seen, array.target
    figures = {
        "tol": f"relative error {number(seen.relative_error)}",
        "rmse": f"RMSE {number(seen.rmse)}",
        "psnr": f"PSNR {number(array.psnr)} dB",
        "noise": f"error over noise {number(array.error_over_noise)}",
        "max_error": f"largest error {number(seen.max_error)}",
        "max_relative_error": f"largest relative error {number(array.max_relative_error)}",
    }
    named = [figures[name] for name in target if name in figures and array.rmse]
    return " and ".join(named) or figures["tol"]


def _details(array: ArrayReport, report: ArchiveReport) -> Iterator[Line]:
    details = [
        (
            "Stored errors",
            array.physical
            and f"relative {number(array.relative_error)}, largest "
            f"{number(array.max_error)}, RMSE {number(array.rmse)}",
            "of the numbers in the file, before scale and offset",
        ),
        (
            "Tensor's axes",
            array.whole_layout and f"--layout {array.whole_layout}",
            "the array's axes that make the rows, the columns and the tubes of the tensor above",
        ),
        (
            "Stored tensor",
            (array.whole_tubal_rank or not shown_rank(array))
            and array.coding == "tsvd"
            and f"{sizes(array.tensor_shape or ())}{' in the first tile' * (array.tiles > 1)}"
            + f", of tubal rank {array.tubal_rank} under its own tube transform"
            * (not _sketched_rank(array, report)),
            "what the archive holds, as the next lines describe it",
        ),
        (
            "Layout",
            array.layout,
            "how the axes make the stored tensor; + merges axes, and tubes run across the slices",
        ),
        (
            "Tube transform",
            "the matrix M" if array.transform == "M" else array.transform,
            "what mixes the slices before each is factored",
        ),
        (
            "Axis bases",
            ", ".join(array.bases or ()),
            "the transform along each axis; a wavelet's number is how often it halves the axis, "
            "and a learned one is fitted to this data",
        ),
        (
            "Tiles",
            array.tiles > 1
            and f"{array.tiles:,} tiles of {'up to ' * bool(array.parts)}{sizes(array.tile_shape)}",
            "each is compressed and read by itself, to fit in memory",
        ),
        (
            "Parts",
            array.parts
            and f"{len(array.parts):,}, with frames: {listing(map(str, array.parts), 8)}",
            "each addition meets the target by itself, and the errors are the worst part's",
        ),
    ]
    return (Line(label, str(text), note, True) for label, text, note in details if text)


def report_lines(report: ArchiveReport) -> list[Line]:
    lines, array = list(_sizes(report)), report.main
    if report.images is not None:
        kept = [(report.other_files, "other file"), (report.empty_folders, "empty folder")]
        others = " and ".join(counted(count, noun) for count, noun in kept if count)
        text = counted(report.images, "frame")
        lines.append(Line("Folder", text + (others and f"; kept exactly: {others}")))
    if passed_over := report.passed_over_bytes:
        text = f"{passed_over:,} bytes of data files are kept exactly; --each compresses them too"
        lines.append(Line("Passed over", text))
    if array:
        what = shape_and_type(array)
        if report.arrays is not None:
            note = "the compressed array with the most data; the next lines are about it"
            lines.append(Line("Main array", f"{array.name}, {what}", note))
        else:
            lines.append(Line("Array", what))
        terms = promise(array, report.is_physical, with_origin=True)
        lines += [Line("Target", terms), *_noise(array), *_errors(array)]
        if worst := worst_file_text(report):
            lines.append(Line("Worst file", worst, "each file's own error, over its own norm"))
        lines += _tensor(array, report)
        rest = [other for other in (report.arrays or ()) if other is not array]
        if bare := [a.name for a in rest if not (a.exact or a.stored_as_factors)]:
            lines.append(Line("No factors in", listing(bare, _MOST_NAMES)))
    else:
        lines.append(_NO_ERROR)
    if report.seconds is not None and report.output:
        lines.append(Line("Time", f"{report.seconds:.1f} s"))
    if array:
        lines += _details(array, report)
    if report.options:
        lines.append(Line("Options", flags(report.options), "", True))
    origin = f"version {report.format_version}, made from {report.source_format}"
    return [*lines, Line("Format", origin, "", True)]


def filling(array: ArrayCompletion) -> str:
    """What was filled in one array, and how well."""
    share = array.filled / math.prod(array.shape)
    text = f"filled {counted(array.filled, 'gap')}, {share:.1%} of the values"
    if array.estimated_rmse is not None:
        text += f"; estimated RMSE {number(array.estimated_rmse, 3)}"
    elif array.filled:
        text += "; too few values are known to estimate the error"
    if array.preparation:
        text += f"; preparation: {array.preparation}"
    if array.rejected_frame_axis is not None:
        text += (
            f"; frames taken along axis {array.frame_axis}, since axis "
            f"{array.rejected_frame_axis} would leave most gaps unfilled"
        )
    if places := array.places_never_known:
        text += f"; {counted(places, 'place')} with no value in any frame left unfilled"
    return text


def fillings(report: CompletionReport) -> str:
    """The same for a whole input, on one line."""
    arrays = [array for array in (report.arrays or ()) if array.gaps]
    texts = [f"{array.name}: {filling(array)}" for array in arrays[:_MOST_FILLINGS]]
    if others := len(arrays[_MOST_FILLINGS:]):
        texts.append(f"--json lists {counted(others, 'more array')}")
    return ". ".join(texts) or filling(report)


def _counts(reports: Sequence[Report]) -> str:
    failed = sum(bool(report.error) for report in reports)
    skipped = sum(bool(report.skipped and not report.error) for report in reports)
    warned = sum(bool(report.warnings) for report in reports)
    text = f"{len(reports) - failed - skipped:,} done, {skipped:,} skipped, {failed:,} failed"
    return f"{counted(len(reports), 'input')}: {text}" + f"; {warned:,} with warnings" * (
        warned > 0
    )


def summary_lines(command: str, reports: Sequence[Report]) -> list[Line]:
    """Counts, bytes and the worst error. Skipped inputs count too, and failed ones do not."""
    lines = [Line("Batch", _counts(reports))]
    sound = [report for report in reports if isinstance(report, ArchiveReport) and not report.error]
    if not sound:
        return lines
    before = sum(size_before(report)[0] for report in sound)
    after = sum(report.output_bytes for report in sound)
    kind = "factors" if command == "factors" else "archives"
    sizes = f"{before:,} bytes of data in {after:,} bytes of {kind}"
    lines.append(Line("Size", f"{sizes}, a ratio of {times(before / after)}"))
    ranked = [(r.main.whole_tubal_rank, r) for r in sound if r.main and r.main.whole_tubal_rank]
    if ranked:
        highest = max(ranked, key=lambda pair: pair[0])[1]
        lines.append(Line("Highest tubal rank", f"{rank_and_tensor(highest)}, in {highest.input}"))
    worst = max(sound, key=lambda report: report.relative_error or 0)
    error = f"relative error {number(worst.relative_error)}, in {worst.input}"
    return [*lines, Line("Worst error", error if worst.relative_error else "none")]
