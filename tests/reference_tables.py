"""The second decoder's table coder, written from "Tabled block" in docs/format.md."""

import collections

import numpy as np


def state_table(frequencies):
    """For each state: its token, the width of its step, and the base of the next state."""
    order = sorted(
        (((2 * k + 1) * (2**25 // f)) >> 16, token)
        for token, f in enumerate(frequencies)
        for k in range(f)
    )
    table, seen = [], collections.Counter()
    for _, token in order:
        n = frequencies[token] + seen[token]
        seen[token] += 1
        width = 11 - n.bit_length()
        table.append((token, width, (n << width) - 1024))
    return table


class TableDecoder:
    def __init__(self, data, frequencies):
        self.bits = iter([byte >> k & 1 for byte in data for k in range(8)])
        self.tables = [state_table(row) for row in frequencies.tolist()]
        while not self.take(1):
            pass
        self.states = collections.deque(self.take(10) for _ in range(4))

    def take(self, number):
        return sum(next(self.bits) << k for k in range(number))

    def value(self, context):
        token, width, base = self.tables[context][self.states.popleft()]
        self.states.append(base + self.take(width))
        sign = 1 - 2 * self.take(1) if token else 0
        if token < 8:
            return sign * token
        width = token // 2 - 2
        return sign * (((2 + token % 2) << width) + self.take(width))

    def row(self, coder, classify, earlier_rows, scale, columns):
        """A row that is not all zero. `earlier_rows` are pairs of centre + 2·side and a row."""
        shared = [((weight * scale) >> 14, np.abs(row)) for weight, row in earlier_rows]
        live, used = np.zeros(columns, bool), 2
        for start in range(0, columns, 16):
            at = slice(start, start + 16)
            mean = sum(share * min(int(row[at].sum()), 255) for share, row in shared)
            live[at] = used = coder.bit(("segment", classify(mean)[0], used))
        near = sum((share * row for share, row in shared), np.zeros(columns, np.int64)) * live
        values = [0] * columns
        for x, smooth in enumerate(np.convolve(near, [1, 2, 1])[1:-1].tolist()):
            if live[x]:
                m = min((smooth >> 3) + 2, 2**21 - 1)
                b = m.bit_length()
                values[x] = self.value(2 * (b - 2) + (m >> (b - 2) & 1))
        return values
