"""One open file for the readers of all its arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

File = TypeVar("File")


class SharedFile(Generic[File]):
    """Opens on first use, and closes with its last reader. A pickled copy opens its own."""

    def __init__(self, opener: Callable[[], File]) -> None:
        self._opener = opener
        self._file: File | None = None

    def __call__(self) -> File:
        if self._file is None:
            self._file = self._opener()
        return self._file

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._opener,)
