"""The primitive fields of a tile: varints, doubles and counted byte strings."""

from __future__ import annotations

import math
import struct

from tsvdcli.core.errors import require


class Writer:
    def __init__(self) -> None:
        self._data = bytearray()

    def count(self, *values: int) -> Writer:
        for value in map(int, values):
            while value >= 128:
                self._data.append(value & 127 | 128)
                value >>= 7
            self._data.append(value)
        return self

    def signed(self, value: int) -> Writer:
        return self.count(2 * value if value >= 0 else -2 * value - 1)

    def double(self, *values: float) -> Writer:
        return self.raw(struct.pack(f"<{len(values)}d", *values))

    def raw(self, data: bytes) -> Writer:
        self._data += data
        return self

    def blob(self, data: bytes) -> Writer:
        return self.count(len(data)).raw(data)

    def finish(self) -> bytes:
        return bytes(self._data)


class Reader:
    """Reads what `Writer` wrote, and refuses any value outside its stated range."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0

    @property
    def is_at_end(self) -> bool:
        return self._position == len(self._data)

    def count(self, most: int, least: int = 0) -> int:
        value = 0
        for shift in range(0, 70, 7):
            require(self._position < len(self._data), "a tile ends early")
            byte = self._data[self._position]
            self._position += 1
            value |= (byte & 127) << shift
            if byte < 128:
                break
        require(byte < 128 and least <= value <= most, "a count is out of range")
        return value

    def signed(self) -> int:
        """A number that fits in 64 bits with its sign."""
        folded = self.count((1 << 64) - 1)
        return -(folded + 1) // 2 if folded % 2 else folded // 2

    def double(self) -> float:
        value: float = struct.unpack("<d", self.raw(8))[0]
        require(math.isfinite(value), "a number is not finite")
        return value

    def raw(self, size: int) -> bytes:
        start, self._position = self._position, self._position + size
        require(self._position <= len(self._data), "a tile ends early")
        return self._data[start : self._position]

    def blob(self) -> bytes:
        return self.raw(self.count(len(self._data)))

    def rest(self) -> bytes:
        return self.raw(len(self._data) - self._position)
