"""What runs inside a worker: one codec on one array."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from benchmarks.measuring import ERRORS, THREADS
from benchmarks.peers import PEERS, as_delivered, as_volume
from benchmarks.worker import peak_megabytes

_FACTOR_SWITCH = "tsvdcli.encoder.planning.factor_choice.FACTORS_ALLOWED"
_WARM_UP_SIDE = 24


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

    def stored(self) -> dict[str, Any]:
        """What the archive's report says that it holds."""
        from tsvdcli.archive.opening import open_archive
        from tsvdcli.pipeline.review.report import archive_report

        with open_archive(self.data) as archive:
            report = archive_report(archive, len(self.data))
        keys = ("coding", "tensor_shape", "stored_ranks", "slices_multiplied_out")
        return {key: report[key] for key in keys}


class WithoutFactors(Ours):
    """The same codec with Q = I."""

    def _encode(self) -> bytes:
        from unittest import mock

        with mock.patch(_FACTOR_SWITCH, False):
            return super()._encode()
