"""Packs images as image_transport's plugins do."""

import gzip
import itertools
import struct


def zstd_packed(pixels, encoding, pack=gzip.compress):
    head = struct.pack("<IIBII", *pixels.shape[:2], 0, pixels[0].nbytes, len(encoding))
    return head + encoding.encode() + pack(pixels.tobytes())


def rvl_packed(depth):
    values, numbers, previous = depth.ravel().tolist(), [], 0
    runs = [list(run) for _, run in itertools.groupby(values, bool)]
    runs = [[]] * bool(values[0]) + runs
    for holes, filled in itertools.zip_longest(runs[::2], runs[1::2], fillvalue=[]):
        numbers += [len(holes), len(filled)]
        for value in filled:
            numbers.append(2 * (value - previous) if value >= previous else 2 * (previous - value) - 1)
            previous = value
    digits = ""
    for number in numbers:
        *low, high = (int(digit) for digit in reversed(f"{number:o}"))
        digits += "".join(f"{digit + 8:x}" for digit in low) + str(high)
    words = [int(digits[at : at + 8].ljust(8, "0"), 16) for at in range(0, len(digits), 8)]
    return struct.pack(f"<{2 + len(words)}I", *depth.shape[::-1], *words)
