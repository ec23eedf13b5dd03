"""What runs inside a worker: one codec on one input.

Ours use only the public functions and the command, so that any commit can be the baseline.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import ERRORS, THREADS
from benchmarks.peers import PEERS, as_delivered, as_volume
from benchmarks.worker import peak_megabytes

_WARM_UP_SIDE = 24


def _command(*words: object) -> str:
    """What the command prints. The worker's folder decides which commit's package runs."""
    command = [sys.executable, "-m", "tsvdcli", *map(str, words)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


class Contender(ABC):
    """It starts with a round trip of a corner of the array, so that no timed run imports."""

    def __init__(self, array: np.ndarray, target: str) -> None:
        self.target = target
        self.array = array[(slice(_WARM_UP_SIDE),) * array.ndim].copy()
        self.array.flat[0], self.array.flat[-1] = array.min(), array.max()  # SPERR needs a range
        self.compress()
        self.decompress()
        self.array = array

    @abstractmethod
    def _encode(self) -> Any: ...

    @abstractmethod
    def _decode(self) -> np.ndarray: ...

    def _delivered(self) -> np.ndarray:
        return self.restored

    def compress(self) -> None:
        self.restored = None
        self.data = self._encode()

    def decompress(self) -> None:
        self.restored = None
        self.restored = self._decode()

    def figures(self) -> dict[str, Any]:
        memory = peak_megabytes()  # before measuring the error adds to it
        error = ERRORS[self.target](self.array, self._delivered())
        return {"size": len(self.data), "error": error, "memory": memory}


class Peer(Contender):
    """Its conversion to float32 and back is not timed."""

    def __init__(self, path: str, target: str, setting: float, name: str) -> None:
        self.peer, self.setting, self.dtype = PEERS[name], setting, np.load(path, "r").dtype
        super().__init__(as_volume(np.load(path)), target)

    def _encode(self) -> Any:
        return self.peer.encode(self.array, self.target, self.setting)

    def _decode(self) -> np.ndarray:
        return self.peer.decode(self.data, self.array)

    def _delivered(self) -> np.ndarray:
        return as_delivered(self.restored, self.array, self.dtype)


class Ours(Contender):
    def __init__(self, path: str, target: str, bound: float, options: dict[str, Any]) -> None:
        import tsvdcli

        self.package, self.options = tsvdcli, {target: bound, "threads": THREADS, **options}
        super().__init__(np.load(path), target)

    def _encode(self) -> bytes:
        return self.package.compress(self.array, **self.options)

    def _decode(self) -> np.ndarray:
        return self.package.decompress(self.data, threads=THREADS)

    def outcome(self) -> dict[str, int]:
        return {"bytes": len(self.data)}

    def stored(self) -> dict[str, Any]:
        """What the archive's report says that it holds."""
        with tempfile.TemporaryDirectory() as folder:
            (archive := Path(folder, "x.tsvd")).write_bytes(self.data)
            report = json.loads(_command("info", archive, "--json", "-q"))
        keys = ("coding", "tensor_shape", "stored_ranks", "slices_multiplied_out")
        return {key: report[key] for key in keys}


class WithoutFactors(Ours):
    """The same codec with Q = I."""

    def _encode(self) -> bytes:
        from benchmarks.probes import without_factors

        with without_factors():
            return super()._encode()


class Factorisation:
    """`tsvdcli.tsvd` on one of the paper's tensors."""

    def __init__(self, example: str, data: str | None) -> None:
        import tsvdcli
        from benchmarks.examples import example_tensor

        self.package, self.tensor = tsvdcli, example_tensor(example, data and Path(data))
        tsvdcli.tsvd(self.tensor[(slice(_WARM_UP_SIDE),) * 3], 0.01, threads=THREADS)

    def factorise(self, tol: float) -> None:
        self.rank = self.package.tsvd(self.tensor, tol, threads=THREADS).tubal_rank

    def outcome(self) -> dict[str, int]:
        return {"rank": self.rank}


class Command:
    """The whole command, from starting Python to its end. Each run writes a new output."""

    def __init__(self, source: str, suffix: str, *options: str) -> None:
        import tsvdcli  # noqa: F401 (the worker checks which commit's package this finds)

        self.source, self.suffix, self.options = source, suffix, options
        self.scratch, self.outputs = tempfile.TemporaryDirectory(), 0

    def _new_output(self, suffix: str) -> Path:
        self.outputs += 1
        return Path(self.scratch.name, f"{self.outputs}{suffix}")

    def _run(self, *words: object) -> dict[str, Any]:
        return json.loads(_command(*words, "--threads", THREADS, "--json", "-q"))

    def compress(self) -> None:
        self.archive = self._new_output(self.suffix)
        self.report = self._run("compress", self.source, *self.options, "-o", self.archive)

    def decompress(self) -> None:
        self._run("decompress", self.archive, "-o", self._new_output(Path(self.source).suffix))

    def verify(self) -> None:
        self._run("verify", self.archive, self.source)

    def outcome(self) -> dict[str, int]:
        size = {"bytes": self.archive.stat().st_size}
        return size if self.suffix == ".tsvd" else size | {"rank": self.report["tubal_rank"]}
