"""A slow decoder written from docs/format.md. It imports nothing from the package."""

import ast
import io
import itertools
import json
import lzma
import math
import struct
import zipfile
import zlib

import imagecodecs
import numpy as np

from tests.reference_tables import TableDecoder

NEXT = (0, 2), (5, 7), (1, 3), (6, 4), (2, 0), (4, 6), (3, 1), (7, 5)
LIFTS = -1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971
GAIN = 1.149604398860241

features_seen = set()
"""The rules that have been used, so that a test can tell that its files cover them all."""


def note(**features):
    features_seen.update(name for name, seen in features.items() if seen)


class Fields(io.BytesIO):
    def count(self):
        byte = self.read(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * self.count()

    def counts(self, number):
        return [self.count() for _ in range(number)]

    def signed(self):
        z = self.count()
        return z // 2 if z % 2 == 0 else -(z + 1) // 2

    def double(self):
        return struct.unpack("<d", self.read(8))[0]

    def blob(self):
        return Fields(self.read(self.count()))

    def values(self, number, dtype):
        stored = dtype.newbyteorder("<") if dtype.kind in "iufc" else dtype
        return np.frombuffer(self.read(number * dtype.itemsize), stored)

    def __bool__(self):
        return bool(self.getvalue())


class RangeDecoder:
    def __init__(self, data):
        self.bits = itertools.chain(
            (byte >> k & 1 for byte in data for k in range(7, -1, -1)), itertools.repeat(0)
        )
        self.span, self.offset, self.models = 2**62, 0, {}
        self.take(62)

    def take(self, number):
        for bit in itertools.islice(self.bits, number):
            self.offset = 2 * self.offset + bit

    def refill(self):
        if self.span <= 2**30:
            self.span <<= 32
            self.take(32)

    def bit(self, model, start=(2**21, 0)):
        c, t = self.models.get(model, start)
        split, rate = (self.span >> 16) * ((c >> 6) | 1), 65536 // (t + 2)
        bit = int(self.offset < split)
        if bit:
            self.span, c = split, c + (((2**22 - 1 - c) * rate) >> 16)
        else:
            self.offset, self.span, c = (
                self.offset - split,
                self.span - split,
                c - ((c * rate) >> 16),
            )
        self.models[model] = c, min(t + 1, 255)
        self.refill()
        return bit

    def raw(self, width):
        value = 0
        while width:
            step = min(width, 16)
            self.span >>= step
            piece, self.offset = divmod(self.offset, self.span)
            value, width = value << step | piece, width - step
            self.refill()
        return value


def five_axes(shape, front=()):
    dims = [size for size in shape if size != 1] or [1]
    while len(dims) > 1 and dims[-1] < 16:
        dims = [*dims[:-2], dims[-2] * dims[-1]]
    dims = [size for size in front if size != 1] + dims
    while len(dims) > 5:
        dims = [dims[0] * dims[1], *dims[2:]]
    return [1] * (5 - len(dims)) + dims


def classify(mean):
    if mean < 1024:
        v, b = mean + 2, (mean + 2).bit_length()
        return min((v if v < 4 else 4 * (b - 2) + ((v >> (b - 3)) & 3)) - 2, 33), 0
    s = mean.bit_length() - 10
    return 34 + 4 * min(s - 1, 1) + ((mean >> (s + 7)) & 3), s


LEAST_MEANS = [next(m for m in range(1024) if classify(m)[0] == k) for k in range(34)]
LEAST_MEANS += [512, 640, 768, 896] * 2
GROUPS = [[(0, 0, 0, back) for back in backs] for backs in ([1], [2], [3, 4])] + [
    [(*(back * (a == axis) for a in range(3)), row) for back in backs for row in rows]
    for axis in (2, 1, 0)
    for backs, rows in (([1], [0]), ([1], [1, -1]), ([2], [0]), ([3, 4], [0]), (range(5, 11), [0]))
]
AXES = np.eye(4, dtype=int)


def read_index(coder, odd, k, s, first):
    start = ((LEAST_MEANS[k] + 8) << 22) // (LEAST_MEANS[k] + 264), 4
    n = 0
    while n < 14 and coder.bit((odd, k, n or first), start):
        n += 1
    if n == 14:
        features_seen.add("escape")
        width = 0
        while coder.raw(1):
            width += 1
        n = 13 + 2**width + coder.raw(width)
    return (n << s) + coder.raw(s)


def read_stream(coder, box, corner, stored, trellis, weights, sign_axes, tables):
    """Fills the rows of `box`, a five-axis view, that are `stored`."""
    (a1, a2, a3), a4, columns = weights[:3], weights[-1], box.shape[4]
    for place in zip(*np.nonzero(stored), strict=True):

        def earlier(back, place=place):
            at = tuple(p - b for p, b in zip(place, back, strict=True))
            return (
                box[at]
                if all(0 <= p < size for p, size in zip(at, box.shape, strict=False))
                else None
            )

        total, mass, near = a1 + a2 + 2 * a3 + a4, 0, np.zeros(columns, np.int64)
        indices, earlier_rows = corner + place, []
        parents = [
            [unit * (i - i // 2)] if i else [] for unit, i in zip(AXES, indices, strict=True)
        ]
        for backs, centre, side in zip(
            GROUPS + parents, weights[3:-1:2], weights[4::2], strict=True
        ):
            for row in (np.abs(row) for row in map(earlier, backs) if row is not None):
                earlier_rows.append((centre + 2 * side, row))
                total += centre + 2 * side
                mass += (centre + 2 * side) * min(int(row.sum()), 2**20)
                near += np.convolve(row, [side, centre, side])[1:-1]
        scale, near = 2 ** (20 - trellis) // max(total, 1), near.tolist()
        if not coder.bit(("row", classify((mass * scale) >> 15)[0])):
            continue
        if tables:
            box[place] = tables.row(coder, classify, earlier_rows, scale, columns)
            continue
        beside = [
            np.zeros(columns) if row is None else np.sign(row)
            for row in map(earlier, AXES[sign_axes])
        ]
        v, state, used = [0] * (columns + 4), 0, 2  # v[-1] to v[-4] are the zeros left of the row
        for start in range(0, columns, 16):
            stop = min(start + 16, columns)
            mean = (min(sum(near[start:stop]), 2**36) * scale) >> 14
            used = coder.bit(("segment", classify(mean)[0], used))
            for x in range(start, stop) if used else ():
                left = (
                    a1 * abs(v[x - 1]) + a2 * abs(v[x - 2]) + a3 * (abs(v[x - 3]) + abs(v[x - 4]))
                )
                left += a4 * abs(v[x // 2])
                (k, s), odd, r = classify(((near[x] + left) * scale) >> 12), state & 1, stop - x
                first = 14 + (r > 1) + (r > 4) + (r > 9) if k < 20 and not any(v[start:x]) else 0
                if index := read_index(coder, odd, k, s, first):
                    signs = np.sign(v[x - 1]), beside[0][x], beside[1][x]
                    v[x] = ((index << trellis) - odd) * (
                        1 - 2 * coder.bit(("sign", *signs), (2**21, 30))
                    )
                state = NEXT[state][index & 1] if trellis else 0
        box[place] = v[:columns]


def read_block(fields, shape, dims=None, stored_rows=True):
    dims = dims or five_axes(shape)
    block = np.zeros(dims, np.int64)
    if not block.size:
        return block.reshape(shape)
    flags, axis, cuts = fields.count(), 0, []
    weights = [12, 5, 2, 12, 5, 5, 1, 1, 0] + [10, 2, 2, 0, 5, 0, 2, 0, 0, 0] * 3 + [0] * 9
    if flags & 4:
        weights = fields.counts(3)
        for backs in GROUPS:
            stored = any(
                all(abs(b) < size for b, size in zip(back, dims, strict=False)) for back in backs
            )
            weights += fields.counts(2) if stored else [0, 0]
        for size in dims[:4]:
            weights += fields.counts(2) if flags & 16 and size > 1 else [0, 0]
        weights += fields.counts(1) if flags & 16 else [0]
        axis, cuts = fields.count(), fields.counts(fields.count())
    sign_axes = fields.counts(2) if flags & 8 else [3, 2]
    note(wide=flags & 2, fitted=flags & 4, signs=flags & 8, parents=flags & 16, cuts=cuts)
    note(tables=flags & 32)
    frequencies = read_block(fields.blob(), (40, 42)) if flags & 32 else None
    streams = [fields.blob().read() for _ in cuts] + [fields.read()]
    boxes = (np.split(a, cuts, axis) for a in (block, np.broadcast_to(stored_rows, dims[:4])))
    for data, start, box, stored in zip(streams, [0, *cuts], *boxes, strict=True):
        stream = Fields(data)
        coder = RangeDecoder(stream.blob().read() if flags & 32 else data)
        tables = flags & 32 and TableDecoder(stream.read(), frequencies)
        read_stream(coder, box, start * AXES[axis], stored, flags & 1, weights, sign_axes, tables)
    return block.reshape(shape)


def read_differences(fields, shape):
    axes, block = fields.count(), read_block(fields, five_axes(shape))
    for axis in range(5):
        block = block.cumsum(axis) if axes >> axis & 1 else block
    return block.reshape(shape)


def read_label(coder, at):
    """`at(planes, rows, columns)` is the label that far from this one, in lags for planes."""
    W, N, P = at(0, 0, -1), at(0, -1, 0), at(-1, 0, 0)
    pattern = (
        *(W == N, W == P, N == P, at(0, -1, -1) == W, at(0, -1, 1) == N),
        *(at(0, 0, -2) == W, at(0, -2, 0) == N),
        *(at(-1, *step) == P for step in [(0, -1), (0, 1), (-1, 0), (1, 0)]),
    )
    for turn, guess in enumerate([W, N, P]):
        if guess not in [W, N, P][:turn] and coder.bit((turn, pattern)):
            return guess
    bits = ""
    for _ in range(8):
        bits += str(coder.bit(("label", bits)))
    return int(bits, 2)


def read_palette(fields, shape, dtype):
    palette = fields.values(fields.count(), dtype)
    if len(palette) >= 256:
        features_seen.add("long palette")
        return palette, read_differences(fields, shape)
    lag, coder, labels, repeat = fields.count(), RangeDecoder(fields.read()), {}, 0
    *outer, rows, columns = five_axes(shape)
    for z, y in np.ndindex(math.prod(outer), rows):
        repeat = coder.bit(("repeat", repeat))
        for x in range(columns):

            def at(planes, down, right, z=z, y=y, x=x):
                return labels.get((z + planes * lag, y + down, x + right), 0)

            labels[z, y, x] = at(-1, 0, 0) if repeat else read_label(coder, at)
    return palette, np.reshape(list(labels.values()), shape)


def wavelet_matrix(n, levels):
    x, details = np.eye(n), []
    for _ in range(levels):
        for amount, first in zip(LIFTS, (1, 0, 1, 0), strict=True):
            for i in range(first, len(x), 2):
                x[i] += amount * (x[i - 1 if i else 1] + x[i + 1 if i + 1 < len(x) else i - 1])
        x, details = x[::2] * GAIN, [x[1::2] / GAIN, *details]
    return np.vstack([x, *details])


def read_basis(fields, n):
    kind = fields.count()
    features_seen.add(f"basis {kind}")
    k, j = np.indices((n, n))
    if kind in (3, 4):
        M = wavelet_matrix(n, fields.count())
        U, _, Vh = np.linalg.svd(M)
        return M if kind == 3 else U @ Vh
    if kind == 2:
        angle = 2 * np.pi * ((k + 1) // 2) * j / n
        M = np.where((k % 2 == 1) | (k == 0), np.cos(angle), -np.sin(angle))
        return M / np.linalg.norm(M, axis=1, keepdims=True)
    M = (
        np.sqrt(np.where(k, 2, 1) / n) * np.cos(np.pi * k * (2 * j + 1) / (2 * n))
        if kind
        else np.eye(n)
    )
    if kind == 5:
        count = fields.count()
        M = reflect(M, read_block(fields.blob(), (count, n)))
    return M


def reflect(M, vectors):
    for j, u in enumerate(np.triu(vectors) * 1.0):
        if u.any():
            u /= np.linalg.norm(u)
            u[j] += u[j] / abs(u[j]) if u[j] else 1
            u /= np.linalg.norm(u)
            M = M - 2 * np.outer(u, u.conj() @ M)
    return M


def read_header(fields, tile_shape):
    """The shape, the axes of tubes, rows and columns, the kind and matrix of each basis, and the
    tile's shape with its padding.
    """
    flags, padded = fields.count(), list(tile_shape)
    note(reshaped=flags & 2, split=flags & 4)
    shape = fields.counts(fields.count()) if flags & 2 else list(tile_shape)
    if flags & 4:
        axis, width = fields.counts(2)
        shape[axis : axis + 1] = math.ceil(shape[axis] / width), width
        padded[axis] = shape[axis] * width
    t, r = fields.counts(2)
    order, kinds, bases = fields.counts(len(shape)), {}, {}
    for axis in order:
        kinds[axis] = fields.getvalue()[fields.tell()]
        bases[axis] = read_basis(fields, shape[axis])
    return shape, (order[:t], order[t : t + r], order[t + r :]), kinds, bases, padded


def undo_bases(w, order, bases):
    for place, axis in enumerate(order):
        w = np.moveaxis(np.tensordot(np.linalg.inv(bases[axis]), w, (1, place)), 0, place)
    return w


def read_version_1_body(fields, tile_shape):
    shape, groups, _, bases, _ = read_header(fields, tile_shape)
    tubes, rows, columns = ([shape[axis] for axis in group] for group in groups)
    I3, I1, I2 = map(math.prod, (tubes, rows, columns))
    step, coded = fields.double(), fields.blob()
    ranks = (read_block(coded, (I3,)) if coded else np.zeros(I3, int)) - 1
    F, R = np.count_nonzero(ranks >= 0), max(ranks.max(), 0)
    note(mixed=0 < F < I3)

    slices = np.zeros((I3, I1, I2))
    stack = [I3 - F] if F else tubes
    slices[ranks < 0] = read_block(fields.blob(), stack + rows + columns).reshape(-1, I1, I2)
    left = read_block(fields.blob(), [F, R, *rows]).reshape(F, R, I1)
    right = read_block(fields.blob(), [F, R, *columns]).reshape(F, R, I2)
    for place, index in enumerate(np.flatnonzero(ranks >= 0)):
        for q, b in zip(left[place, : ranks[index]], right[place], strict=False):
            slices[index] += np.outer(q / (np.linalg.norm(q) or 1), b)
    order = [axis for group in groups for axis in group]
    w = undo_bases((slices * step).reshape(tubes + rows + columns), order, bases)
    return w.transpose(np.argsort(order)).reshape(tile_shape)


def in_steps(levels):
    return np.where(abs(levels) == 1, 1.125 * levels, levels)


def read_factored(left, block, tubes, n, right, is_complex):
    """The slices Q·B, in steps."""
    I3, N = math.prod(tubes), math.prod(right)
    grid = [I3 // 2 + 1] if is_complex else tubes or [1]
    ranks = read_differences(left.blob(), grid).ravel()
    along = [read_differences(left.blob(), [size]) for size in grid]
    counts, k = [numbers[-1] + 1 for numbers in along], left.count()
    parts = read_block(left, (math.prod(counts), k, 1 + is_complex, n))
    vectors = parts[:, :, 0] + 1j * parts[:, :, 1] if is_complex else parts[:, :, 0]
    owners = (np.arange(I3) + 1) // 2 if is_complex else np.arange(I3)
    dims = five_axes(right, [*tubes, n])
    stored = np.repeat(np.arange(n) < ranks[owners, None], N // dims[4]).reshape(dims[:4])
    slices = in_steps(read_block(block, (I3, n, N), dims, stored))
    note(reflected=k, paired=is_complex and k, order_p=len(grid) > 1 and math.prod(counts) > 1)
    for number, place in enumerate(np.ndindex(*grid)):
        run = np.ravel_multi_index([a[i] for a, i in zip(along, place, strict=True)], counts)
        own = np.flatnonzero(owners == number)
        B = slices[own[0]] + (1j * slices[own[1]] if len(own) > 1 else 0)
        X = reflect(np.eye(n), vectors[run]).conj().T @ B
        slices[own] = [X.real, X.imag][: len(own)]
    return slices


def apply_filter(fields, flat, step):
    clip, filtered = fields.count() * step / 4096, flat.copy()
    for distance, *folded in [fields.counts(3) for _ in range(fields.count())]:
        near, far = ((z // 2 if z % 2 == 0 else -(z + 1) // 2) / 1024 for z in folded)
        for shift in (distance, -distance):
            i = np.arange(max(-shift, 0), min(flat.size - shift, flat.size))
            d = flat[i + shift] - flat[i]
            filtered[i] += near * d.clip(-clip, clip) + far * d.clip(-4 * clip, 4 * clip)
    return filtered


def read_tsvd_body(fields, tile_shape):
    shape, (tubes, rows, columns), kinds, bases, padded = read_header(fields, tile_shape)
    order, step = fields.counts(len(shape)), fields.double()
    left, restoring, gains = fields.blob(), fields.blob(), fields.blob()
    sizes = [shape[axis] for axis in order]
    if left:
        if order != tubes + rows + columns or not columns:
            features_seen.add("transposed")
            rows, columns = columns, rows
        is_complex = [kinds[axis] for axis in tubes if shape[axis] > 1] == [2]
        n, right = math.prod(shape[axis] for axis in rows), [shape[axis] for axis in columns]
        w = read_factored(left, fields, sizes[: len(tubes)], n, right, is_complex)
    else:
        w = in_steps(read_block(fields, sizes))
    w = undo_bases(w.reshape(sizes) * step, order, bases)
    if restoring:
        w = apply_filter(restoring, w.ravel(), step).reshape(sizes)
    w = w.transpose(np.argsort(order)).reshape(padded)
    w = w[tuple(slice(-size, None) for size in tile_shape)]
    if gains:
        along = np.moveaxis(w, gains.count(), -1)
        along *= 2 ** (read_differences(gains, along.shape[-1:]) / 16)
    note(unfactored=not left, filter=restoring, gains=gains)
    return w


def read_string(fields):
    compressor, data = fields.count(), fields.read()
    features_seen.add(f"string {compressor}")
    if compressor == 2:
        filters = [{"id": lzma.FILTER_LZMA2, "dict_size": 2**26}]
        return lzma.decompress(data, lzma.FORMAT_RAW, filters=filters)
    return imagecodecs.zstd_decode(data) if compressor else data


def read_listed_gaps(fields, shape, dtype):
    mask = read_exact(fields.blob(), shape, np.dtype("u1")) != 0
    return mask, read_exact(fields, [mask.sum()], dtype)


def read_levels(fields, shape, mask, coded):
    dims = [size for size in shape if size != 1]
    dims = [math.prod(dims[:-3]), *([1] * 3 + dims)[-3:]]
    top, predictors = fields.count(), {}
    for _ in range(fields.count()):
        zone, count, shift, bias = *fields.counts(3), fields.signed()
        predictors[zone] = shift, bias, [(fields.count(), fields.signed()) for _ in range(count)]
    note(predictors=predictors)
    residuals, levels = iter(read_block(fields, coded).ravel().tolist()), []
    for i, (place, is_gap) in enumerate(zip(np.ndindex(*dims), mask.flat, strict=True)):
        if is_gap:
            levels.append(levels[-1] if levels else 0)
            continue
        digits = [k if k < 2 else 3 if k == n - 1 else 2 for k, n in zip(place, dims, strict=True)]
        default = [(math.prod(dims[axis + 1 :]), 1) for axis in range(4) if place[axis]][-1:]
        shift, bias, taps = predictors.get(int("".join(map(str, digits)), 4), (0, 0, default))
        total = bias + sum(weight * levels[max(i - distance, 0)] for distance, weight in taps)
        total = (total + 2**63) % 2**64 - 2**63
        levels.append(min(max(total >> shift, 0), top) + next(residuals))
    return list(itertools.compress(levels, ~mask.ravel()))


def float_bits(fields, integers, real):
    zeros, floor = fields.counts(2)
    width, fraction = 8 * real.itemsize - 1 - zeros, {2: 10, 4: 23, 8: 52}[real.itemsize] - zeros
    stream = (byte >> k & 1 for byte in fields.read() for k in range(8))

    def take(number):
        return sum(next(stream) << k for k in range(number))

    note(zeros=zeros, floor=floor > 1)
    for k in integers:
        a = k if k >= 0 else -1 - k
        if a:
            d = min(max(fraction + 1 - a.bit_length(), 0), floor - 1)
            magnitude = (a << d) + take(d) + ((floor - 1 - d) << fraction)
        else:
            magnitude = take(width) if floor > 1 else 0
        yield ((k < 0) * 2**width + magnitude) << zeros


def read_predicted(fields, shape, dtype):
    real = np.dtype({"b": "u1", "m": "i8", "M": "i8"}.get(dtype.kind, dtype))
    real = np.zeros(0, real).real.dtype.newbyteorder("<")
    shape, unsigned = [*shape, dtype.itemsize // real.itemsize], np.dtype(f"<u{real.itemsize}")
    gaps, mapping = fields.blob(), fields.blob()
    bits, mask = np.zeros(shape, unsigned), np.zeros(shape, bool)
    if gaps:
        mask, values = read_listed_gaps(gaps, shape, real)
        bits[mask] = values.view(unsigned)
    coded = [(~mask).sum()] if gaps else shape
    low, step, remainders = fields.signed(), fields.count(), fields.blob()
    integers = [low + step * level for level in read_levels(fields, shape, mask, coded)]
    if remainders:
        narrowest = next(np.dtype(f"u{n}") for n in (1, 2, 4, 8) if step <= 256**n)
        rest = read_exact(remainders, coded, narrowest).ravel().tolist()
        integers = list(map(sum, zip(integers, rest, strict=True)))
    kind = mapping.count()
    features_seen.add(f"mapping {kind}")
    note(skipped=gaps, remainders=remainders)
    if kind == 1:
        integers = read_exact(mapping, [mapping.count()], real).view(unsigned)[integers].tolist()
    elif kind == 2:
        divisor = mapping.double()
        nearest = np.array([k / divisor for k in integers], real).view(unsigned).tolist()
        corrections = read_exact(mapping, coded, np.dtype(f"i{real.itemsize}")).ravel().tolist()
        integers = map(sum, zip(nearest, corrections, strict=True))
    elif kind == 3:
        integers = float_bits(mapping, integers, real)
    bits[~mask] = [k % 256**real.itemsize for k in integers]
    return bits.tobytes()


def read_exact(fields, shape, dtype):
    way, count = fields.count(), math.prod(shape)
    features_seen.add(f"exact {way}")
    if way == 0:
        return fields.values(count, dtype).reshape(shape)
    if way == 1:
        runs = [
            zlib.decompress(fields.blob().read()) for _ in range(0, count, 2**22 // dtype.itemsize)
        ]
        data = b"".join(
            np.frombuffer(run, np.uint8).reshape(dtype.itemsize, -1).T.tobytes() for run in runs
        )
        return Fields(data).values(count, dtype).reshape(shape)
    if way > 4:
        data = read_predicted(fields, shape, dtype) if way == 7 else read_string(fields)
        if way == 6:
            data = np.frombuffer(data, np.uint8).reshape(dtype.itemsize, -1).T.tobytes()
        return Fields(data).values(count, dtype).reshape(shape)
    if way == 4:
        palette, labels = read_palette(fields, shape, dtype)
        return palette[labels]
    value = fields.values(1, dtype)[0]
    return (
        np.full(shape, value) if way == 3 else value + read_differences(fields, shape).astype(dtype)
    )


def read_tile(fields, shape, dtype):
    coding = fields.count()
    features_seen.add(f"coding {coding}")
    if coding == 0:
        return read_exact(fields, shape, dtype)
    if coding == 5:
        axis, values = fields.count(), np.zeros(shape, dtype)
        bits = np.frombuffer(fields.read(-(-shape[axis] // 8)), np.uint8)
        marked = np.unpackbits(bits)[: shape[axis]] == 1
        for chosen, part in ((marked, fields.blob()), (~marked, fields)):
            at = (*[slice(None)] * axis, chosen)
            values[at] = read_tile(part, values[at].shape, dtype)
        return values
    real = np.zeros(0, dtype).real.dtype
    real_shape = (*shape, 2) if dtype.kind == "c" else shape
    e, k = fields.count() - 1100, fields.count()
    low, high, origin, *avoided = fields.values(
        3 + k, real if real.itemsize <= 8 else np.dtype("f8")
    ).tolist()
    gaps, corrections = fields.blob(), fields.blob()
    note(gaps=gaps, corrections=corrections, avoided=k)

    w = np.zeros(real_shape)
    if coding == 2:
        step, anchor = fields.double(), fields.double()
        w = read_differences(fields, real_shape) * step + anchor
    elif coding == 6:
        offset, precision, signs = fields.double(), fields.count(), fields.blob()
        note(minus=signs)
        minus = read_exact(signs, real_shape, np.dtype("u1")) if signs else 0
        logarithms = read_tile(fields, real_shape, np.dtype(("f4", "f8")[precision]))
        w = np.where(minus, -1, 1) * 2 ** logarithms.astype(float) - offset
    elif coding == 7:
        precision, axis = fields.count(), fields.count() - 1
        note(channels=axis >= 0)
        count = real_shape[axis] if axis >= 0 else 1
        curves = [fields.values(2 * fields.count(), np.dtype("f4")) for _ in range(count)]
        mapped = read_tile(fields, real_shape, np.dtype(("f4", "f8")[precision]))
        for place, m in np.ndenumerate(mapped.astype(float)):
            ms, ws = curves[place[axis] if axis >= 0 else 0].astype(float).reshape(2, -1)
            j = np.count_nonzero(ms[1:-1] <= m)
            w[place] = ws[j] + (m - ms[j]) * (ws[j + 1] - ws[j]) / (ms[j + 1] - ms[j])
    elif coding > 2:
        w = (read_version_1_body if coding == 3 else read_tsvd_body)(fields, real_shape)
    if corrections:
        w += corrections.double() * read_block(corrections, real_shape)
    offsets = np.ldexp(w, e)
    nearest = [origin + (d if real.kind == "f" else round(d)) for d in offsets.ravel().tolist()]
    x = np.array([min(max(value, low), high) for value in nearest], real).reshape(real_shape)
    for a in avoided * k:
        sides = (
            np.nextafter(real.type(a), np.array([-np.inf, np.inf], real))
            if real.kind == "f"
            else (a - 1, a + 1)
        )
        x[x == a] = np.where(origin + offsets[x == a] < a, *sides)
    values = x.view(dtype)[..., 0] if dtype.kind == "c" else x
    if gaps.getvalue().startswith(b"\0"):
        features_seen.add("listed gaps")
        mask, listed = read_listed_gaps(Fields(gaps.read()[1:]), shape, dtype)
        values[mask] = listed
    elif gaps:
        palette, labels = read_palette(gaps, shape, dtype)
        values[labels > 0] = palette[labels[labels > 0] - 1]
    return values


def read_attachment(data):
    if data[0] != 3:
        return zlib.decompress(data)
    stored, pieces, remembered = Fields(data[1:]), [], []
    names = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", "c8", "c16"]
    while count := stored.count():
        size, text = stored.count(), Fields(read_string(stored.blob()))
        assert size == len(text.getvalue())
        for _ in range(count):
            recurs, kind = divmod(text.count(), 4)
            features_seen.add(f"piece {kind}")
            if kind == 2:
                number, shape = text.count(), text.counts(text.count())
                dtype = np.dtype("<" + names[number // 2])
                values = read_exact(Fields(stored.read(text.count())), shape, dtype)
                piece = (values.byteswap() if number % 2 else values).tobytes()
            elif kind == 3:
                piece = remembered[text.count()]
            else:
                piece = (stored if kind else text).read(text.count())
            pieces.append(piece)
            remembered += [piece] * recurs
    assert stored.read() == struct.pack("<I", zlib.crc32(b"".join(pieces)))
    return b"".join(pieces)


def attachments(path):
    with zipfile.ZipFile(path) as archive:
        sizes = json.loads(archive.read("manifest")).get("attachments", [])
        found = []
        for number, size in enumerate(sizes):
            later = range(1, len(size) if isinstance(size, list) else 0)
            note(attachment_parts=later)
            names = [f"a{number}", *(f"a{number}.{part}" for part in later)]
            found.append(b"".join(read_attachment(archive.read(name)) for name in names))
        return found


def read_entries(archive):
    """The bytes of every tile and attachment, by name."""
    entries = {name: archive.read(name) for name in archive.namelist()}
    shared, equals = Fields(entries.get("tiles", b"")), {}
    while shared.tell() < len(shared.getvalue()):
        name = "{}.{}".format(*shared.counts(2))
        entries[name] = shared.blob().read()
        if not entries[name]:
            equals[name] = "{}.{}".format(*shared.counts(2))
    note(shared=shared, equal=equals)
    spans = Fields(shared.getvalue())
    for array, tile, size, checksum in json.loads(entries["manifest"]).get("spans", []):
        features_seen.add("spans")
        span = spans.read(size)
        assert [*Fields(span).counts(2), zlib.crc32(span)] == [array, tile, checksum]
    return entries | {name: entries[other] for name, other in equals.items()}


def read_part(fields, dtype, tiles):
    """An array, or a part of one. `tiles` gives the bytes of each of its tiles in turn."""
    shape = fields["shape"] or [1]
    values, tile = np.zeros(shape, dtype), fields.get("tile", shape)
    corners = itertools.product(*(range(0, n, side) for n, side in zip(shape, tile, strict=True)))
    for corner in corners if values.nbytes else ():
        part = values[tuple(slice(at, at + side) for at, side in zip(corner, tile, strict=True))]
        part[...] = read_tile(Fields(next(tiles)), part.shape, dtype)
    for hole in fields.get("holes", []):
        values[tuple(hole)] = 0
    return values


def decode(path):
    """Every array in a .tsvd file, by name."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        entries = read_entries(archive)
        for number, entry in enumerate(json.loads(archive.read("manifest"))["arrays"]):
            text = entry["dtype"]
            dtype = np.lib.format.descr_to_dtype(ast.literal_eval(text) if text[0] == "[" else text)
            tiles = (entries[name] for name in map(f"{number}.{{}}".format, itertools.count()))
            note(parts=entry.get("parts"))
            parts = [read_part(part, dtype, tiles) for part in entry.get("parts", [entry])]
            arrays[entry["name"]] = np.concatenate(parts, dtype=dtype).reshape(entry["shape"])
    return arrays
