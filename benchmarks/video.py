"""AV1 and x265 on the arrays that are stacks of 8-bit pictures."""

from __future__ import annotations

import math
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import imageio_ffmpeg
import numpy as np

import tsvdcli
from benchmarks.corpus import Case, Corpus
from benchmarks.measuring import THREADS, relative_error, table

_MOST_RUNS = 5
_NEAR_ENOUGH = 0.98


@dataclass(frozen=True)
class VideoCodec:
    """`crf` is the encoder's quality setting: its first value, finest step and largest value."""

    options: str
    stream: str
    first_crf: float
    crf_step: float
    most_crf: float
    crf_per_doubling: float
    """About how far the setting must rise to double the error. It only steers the search."""


CODECS = {
    "AV1": VideoCodec(
        "-c:v libaom-av1 -cpu-used 4 -tune psnr -b:v 0 -g 9999", "obu", 52, 1, 63, 20
    ),
    "x265": VideoCodec(
        "-c:v libx265 -preset slow -tune psnr -x265-params keyint=-1:info=0:log-level=error",
        "hevc",
        32,
        0.1,
        51,
        8,
    ),
}


def _as_frames(array: np.ndarray) -> np.ndarray | None:
    frame = array.shape[-3:] if array.shape[-1] == 3 else array.shape[-2:]
    is_film = array.dtype == np.uint8 and array.ndim > len(frame) and min(frame[:2]) >= 64
    return array.reshape(-1, *frame) if is_film else None


def _ffmpeg(*words: object, feed: bytes = b"") -> bytes:
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", *map(str, words)]
    return subprocess.run(command, input=feed, stdout=subprocess.PIPE, check=True).stdout


def _round_trip(codec: VideoCodec, frames: np.ndarray, crf: float) -> tuple[int, float]:
    """The bytes of the bare stream, and the error of the pixels that it decodes to."""
    pixels, coded = ("rgb24", "yuv444p") if frames.ndim == 4 else ("gray", "gray")
    raw = f"-f rawvideo -pix_fmt {pixels}".split()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"film.{codec.stream}")
        _ffmpeg(
            *(*raw, "-s", f"{frames.shape[2]}x{frames.shape[1]}", "-i", "-"),
            *(*codec.options.split(), "-crf", f"{crf:g}", "-threads", THREADS),
            *("-pix_fmt", coded, "-color_range", "pc", path),
            feed=frames.tobytes(),
        )
        restored = np.frombuffer(_ffmpeg("-i", path, "-fps_mode", "passthrough", *raw, "-"), "u1")
        return path.stat().st_size, relative_error(frames, restored.reshape(frames.shape))


def _search(codec: VideoCodec, frames: np.ndarray, tol: float) -> list[tuple[int, float]]:
    """The bytes and error of each run."""
    runs: dict[float, tuple[int, float]] = {}
    crf, slope = codec.first_crf, codec.crf_per_doubling
    while crf not in runs and len(runs) < _MOST_RUNS:
        _, error = runs[crf] = _round_trip(codec, frames, crf)
        print(f"{codec.stream} at {crf:g}: {runs[crf][0]:,} bytes, error {error:.4f}", flush=True)
        if _NEAR_ENOUGH * tol <= error <= tol or not error:
            break
        if len(runs) > 1:
            before = list(runs)[-2]
            if (rise := math.log2(error / runs[before][1])) * (crf - before) > 0:
                slope = (crf - before) / rise
        aim = crf + slope * math.log2(0.997 * tol / error)
        crf = round(min(max(aim // codec.crf_step * codec.crf_step, 1), codec.most_crf), 1)
    return list(runs.values())


def search_all(corpus: Corpus) -> dict[Case, dict[str, list[tuple[int, float]]]]:
    version = imageio_ffmpeg.get_ffmpeg_version()
    return {
        case: {
            name: corpus.remembered(
                case,
                f"{codec.options} {version}",
                lambda c=codec, f=frames, tol=case.bound: _search(c, f, tol),
            )
            for name, codec in CODECS.items()
        }
        for case in corpus.first_cases()
        if (frames := _as_frames(np.load(case.path))) is not None
    }


def video(corpus: Corpus) -> str:
    rows = []
    for case, searches in search_all(corpus).items():
        ours = len(tsvdcli.compress(np.load(case.path), case.bound, threads=THREADS))
        rows.append([case, f"{ours:,}"])
        for runs in searches.values():
            size, error = min((run for run in runs if run[1] <= case.bound), default=(0, 0))
            found = [f"{size:,} at {error:.4f}", f"{ours / (size or 1):.2f}"]
            rows[-1] += found if size else ["none within the bound", ""]
    columns = [text for name in CODECS for text in (f"{name}'s bytes", f"Ours over {name}'s")]
    return table(["Array, tolerance", "Our bytes", *columns], rows)
