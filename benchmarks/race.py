"""tsvd against its peers at matched error: bytes, times and peak memory."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import tsvdcli
from benchmarks.corpus import Case, Corpus
from benchmarks.measuring import THREADS, relative_error, run_process, seconds, table
from benchmarks.peers import PEERS, as_volume, find_setting, restore
from benchmarks.plots import plot_curves

OURS = ("tsvd", "tsvd --factored-only", "plain factors")
_CURVE_TOLERANCES = (0.2, 0.1, 0.05, 0.02, 0.01, 0.003, 0.001, 0.0001)


@dataclass(frozen=True)
class Codec:
    encode: Callable[[], bytes]
    decode: Callable[[bytes], np.ndarray]


def _plain_factors(array: np.ndarray, tol: float) -> bytes:
    from tsvdcli.formats.protocol import Selection, Source, Variable
    from tsvdcli.options import Options
    from tsvdcli.pipeline.factorising import factor_source
    from tsvdcli.threads import using_threads

    with tempfile.TemporaryDirectory() as folder, using_threads(THREADS):
        path, source = Path(folder, "f.npz"), Source("npy", [Variable.in_memory("data", array)])
        factor_source(source, path, False, Selection(), Options.from_names(tol=tol, memory="16G"))
        return path.read_bytes()


def make_codec(name: str, array: np.ndarray, setting: float) -> Codec:
    """For ours the setting is the tolerance. A peer's conversion to float32 is not timed."""
    if name in PEERS:
        peer, volume = PEERS[name], as_volume(array)
        return Codec(lambda: peer.encode(volume, setting), lambda data: peer.decode(data, volume))

    def encode() -> bytes:
        if name == "plain factors":
            return _plain_factors(array, setting)
        return tsvdcli.compress(array, setting, factored_only=name != "tsvd", threads=THREADS)

    return Codec(encode, lambda data: tsvdcli.decompress(data, threads=THREADS))


@dataclass(frozen=True)
class Result:
    size: int
    error: float
    compress: float
    decompress: float
    memory: float


def run_case(case: Case) -> dict[str, Result]:
    array = np.load(case.path)
    found = {name: find_setting(peer, array, case.tol) for name, peer in PEERS.items()}
    settings = dict.fromkeys(OURS, case.tol) | {
        name: best[0] for name, best in found.items() if best
    }
    codecs = {name: make_codec(name, array, setting) for name, setting in settings.items()}
    files = {name: codec.encode() for name, codec in codecs.items()}
    runs = 5 if array.size > 10e6 else 15
    packing = seconds(*(codec.encode for codec in codecs.values()), runs=runs)
    unpacking = seconds(*(lambda n=name: codecs[n].decode(files[n]) for name in codecs), runs=runs)
    results = {}
    for name, compress, decompress in zip(codecs, packing, unpacking, strict=True):
        peer = found.get(name)
        error = peer[2] if peer else relative_error(array, codecs[name].decode(files[name]))
        _, memory = run_process(
            [sys.executable, "-m", "benchmarks.race", name, case.path, repr(float(settings[name]))]
        )
        results[name] = Result(len(files[name]), error, compress, decompress, memory)
    return results


def race(corpus: Corpus) -> dict[str, str]:
    summary, details, shares = [], [], []
    for case in corpus.cases():
        results = run_case(case)
        sizes = {name: result.size for name, result in results.items() if name in PEERS}
        sizes |= {"TTHRESH": case.tthresh_bytes} if case.tthresh_bytes else {}
        best, ours = min(sizes, key=sizes.__getitem__), results["tsvd"]
        shares.append([results[name].size / sizes[best] for name in OURS])
        speeds = [
            f"{ours.compress / peer.compress:.2f}, {ours.decompress / peer.decompress:.2f}"
            for peer in (results["SPERR"], results["SZ3"])
        ]
        summary.append(
            [
                case,
                f"{sizes[best]:,} {best}",
                f"{ours.size:,}",
                *(f"{s:.2f}" for s in shares[-1]),
                *speeds,
            ]
        )
        details += [
            [
                case if name == "tsvd" else "",
                name,
                f"{r.size:,}",
                f"{r.error / case.tol:.1%}",
                f"{r.compress:.3f}",
                f"{r.decompress:.3f}",
                f"{r.memory:.0f}",
            ]
            for name, r in results.items()
        ]
        if case.tthresh_bytes:
            details.append(["", "TTHRESH, recorded", f"{case.tthresh_bytes:,}", "", "", "", ""])
        print(*summary[-1], flush=True)
    means = np.exp(np.log(shares).mean(axis=0))
    summary.append(["**geometric mean**", "", "", *(f"**{mean:.2f}**" for mean in means), "", ""])
    header = [
        "Array, tolerance",
        "Best peer's bytes",
        "Our bytes",
        "Default",
        "Factored only",
        "Plain factors",
        "Time over SPERR's",
        "Time over SZ3's",
    ]
    columns = [
        "Array, tolerance",
        "Codec",
        "Bytes",
        "Error over tolerance",
        "Compress, s",
        "Decompress, s",
        "Peak MB",
    ]
    return {"race": table(header, summary), "race-details": table(columns, details)}


def curves(corpus: Corpus) -> None:
    """Peers are not searched here: each point stands at the error that its setting gave."""
    panels = {}
    for path in corpus.paths:
        array = np.load(path)
        volume = as_volume(array)
        rms = float(np.sqrt(np.mean(np.square(volume, dtype=np.float64))))
        lines: dict[str, list[tuple[float, float]]] = {name: [] for name in (*OURS, *PEERS)}
        for tol in _CURVE_TOLERANCES:
            for name, points in lines.items():
                peer = PEERS.get(name)
                codec = make_codec(
                    name, array, peer.first_setting_per_rmse * tol * rms if peer else tol
                )
                data = codec.encode()
                error = (
                    relative_error(volume, restore(peer, data, volume, array.dtype))
                    if peer
                    else relative_error(array, codec.decode(data))
                )
                points.append((max(error, _CURVE_TOLERANCES[-1] / 2), 8 * len(data) / array.size))
        panels[path.stem] = lines
        print(
            path.stem,
            {name: [f"{e:.2g}: {b:.3g}" for e, b in points] for name, points in lines.items()},
            flush=True,
        )
    plot_curves(panels, corpus.out / "images" / "size_by_error.png")


if __name__ == "__main__":  # one round trip in a fresh process, whose peak memory is taken
    alone = make_codec(sys.argv[1], np.load(sys.argv[2]), float(sys.argv[3]))
    alone.decode(alone.encode())
