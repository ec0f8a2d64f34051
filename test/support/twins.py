"""Plain NumPy versions of the kernels. They say what each one computes."""

import numpy as np

RING = [(0, -3), (1, -3), (2, -2), (3, -1), (3, 0), (3, 1), (2, 2), (1, 3)]
RING += [(-x, -y) for x, y in RING]


def pyramid(image):
    def taps(size):
        position = (np.arange(size * 4 // 5) + 0.5) * 1.25 - 0.5
        return position.astype(int), np.rint(position % 1 * 8).astype(int)

    levels = [image.astype(int)]
    while min(levels[-1].shape) * 4 // 5 >= 4:
        (y, down), (x, right) = map(taps, levels[-1].shape)
        rows = levels[-1][y] * (8 - down[:, None]) + levels[-1][y + 1] * down[:, None]
        levels.append((rows[:, x] * (8 - right) + rows[:, x + 1] * right + 32) >> 6)
    return levels


def patch(levels, keypoint, support, grid, fovea):
    """Sample a turned disc by bilinear interpolation in fixed point, and normalise its contrast."""
    x, y, size, angle = map(float, keypoint)
    spacing, level, scale = min(max(size * (support / grid), 0), 1e9), 0, 1.0
    while spacing * scale > 2.3 and level < len(levels) - 1:
        level, scale = level + 1, scale * (1 / 1.25)
    image, radians = levels[level], int(min(max(angle, 0), 1e9) * 4 + 0.5) % 1440 * (2 * np.pi / 1440)
    cosine, sine = (int(np.rint(min(spacing * scale, 3.99) * 256 * np.round(f(radians), 6))) for f in (np.cos, np.sin))
    offsets = np.mgrid[:grid, :grid] - (grid - 1) / 2
    squared = (offsets**2).sum(0) / (grid / 2) ** 2
    v, u = np.rint(offsets * ((fovea + (1 - fovea) * squared) * 2048)).astype(int)

    def axis(centre, offset, length):
        centre = int(np.clip((centre + 0.5) * scale - 0.5, 0, length - 1) * 256 + 0.5)
        at = np.clip(centre + 8 + offset, 0, (length - 1) * 256)
        return at >> 8, np.minimum((at >> 8) + 1, length - 1), at >> 4 & 15

    (left, right, a), (top, bottom, b) = (
        axis(x, (cosine * u >> 11) - (sine * v >> 11), image.shape[1]),
        axis(y, (sine * u >> 11) + (cosine * v >> 11), image.shape[0]),
    )
    upper, lower = (image[rows, left] * (16 - a) + image[rows, right] * a for rows in (top, bottom))
    values, disc = (
        (upper * (16 - b) + lower * b) >> 5,
        squared <= 1,
    )
    values -= values[disc].sum() // disc.sum()
    gain = int(
        np.float32(40 * 4096) / (np.float32(np.abs(values[disc]).sum()) / np.float32(disc.sum()) + np.float32(8))
    )
    return np.where(disc, np.clip((values * 16 * gain >> 16) + 128, 0, 255), 128)


def responses(patches, boxes):
    """Return (patch, test) differences of box means."""
    patches = patches.astype(int)
    sums = [
        patches[:, y : y + s, x : x + s].sum((1, 2)) - patches[:, v : v + s, u : u + s].sum((1, 2))
        for x, y, u, v, s in boxes
    ]
    return np.array(sums).T / boxes[:, 4] ** 2


def image_bits(image, keypoint, boxes, thresholds):
    """Box centres are turned and rounded. Boxes stay upright, and are cut to the image."""
    f = np.float32
    x, y, size, angle = map(f, keypoint)
    scale, radians = size / f(32), np.radians(max(float(angle), 0))
    cosine, sine = scale * f(np.cos(radians)), scale * f(np.sin(radians))
    bits = []
    for (*corners, side), threshold in zip(boxes, thresholds):
        radius, means = int(scale * f(side // 2) + f(0.5)), []
        for u, v in (np.reshape(corners, (2, 2)) + side // 2).astype(f):
            cx = int(u * cosine - v * sine + ((sine - cosine) * f(16) + x) + f(0.5))
            cy = int(u * sine + v * cosine + ((-sine - cosine) * f(16) + y) + f(0.5))
            rows, columns = (
                slice(np.clip(c - radius, 0, n - 1), np.clip(c + radius + 1, 1, n))
                for c, n in zip((cy, cx), image.shape)
            )
            means.append(image[rows, columns].mean())
        bits.append(means[0] - means[1] - threshold)
    return np.array(bits)


def hamming(first, second):
    return np.unpackbits(first[:, None] ^ second[None], axis=2).sum(2).astype(float)


def accepted(distances, ratio, cross_check, max_distance):
    """Return (query, train, distance) rows."""
    rows = []
    for query, row in enumerate(distances):
        train = int(row.argmin())
        rival = np.delete(row, train).min(initial=np.inf)
        if (ratio >= 1 or row[train] < ratio * rival) and row[train] <= (max_distance or np.inf):  # noqa: SIM102
            if not cross_check or distances[:, train].argmin() == query:
                rows.append((query, train, row[train]))
    return rows


def fast_scores(image):
    """The contrast of the best arc of 9, for pixels at least 3 from the edge."""
    ring = np.array([np.roll(image, (-y, -x), (0, 1)) - image for x, y in RING + RING])
    arcs = np.array([ring[start : start + 9] for start in range(16)])
    return np.maximum(np.maximum(arcs.min(1).max(0), (-arcs).min(1).max(0)), 0)


def fast_corners(image, threshold):
    """Return {(x, y): score} of the peaks above their 64x32 cell's threshold."""
    scores, corners = fast_scores(image.astype(int)), {}
    for y in range(15, image.shape[0] - 15):
        for x in np.flatnonzero(scores[y, 15:-15] > threshold) + 15:
            top, left = 15 + (y - 15) // 32 * 32, 14 + (x - 14) // 64 * 64
            best, around = (
                scores[:-15, :-15][top : top + 32, max(left, 15) : left + 64].max(),
                scores[y - 1 : y + 2, x - 1 : x + 2].ravel(),
            )
            if around[4] >= around[:4].max() and around[4] > max(around[5:].max(), best * 7 // 16):
                corners[int(x), y] = around[4]
    return corners


def harris(image, x, y):
    window = image[y - 3 : y + 4, x - 3 : x + 4].astype(float)
    across, down = window[:, 2:] - window[:, :-2], window[2:] - window[:-2]
    dx, dy = across[:-2] + 2 * across[1:-1] + across[2:], down[:, :-2] + 2 * down[:, 1:-1] + down[:, 2:]
    weights = np.outer([1, 3, 4, 3, 1], [1, 3, 4, 3, 1]) / 1024
    xx, xy, yy = ((weights * product).sum() for product in (dx * dx, dx * dy, dy * dy))
    return xx * yy - xy * xy - 0.04 * (xx + yy) ** 2


def orientation(image, x, y):
    v, u = np.mgrid[-12:13, -12:13]
    taper = np.maximum(1 - (u * u + v * v) / 12.9**2, 0)
    window, unit = image[y - 12 : y + 13, x - 12 : x + 13], 63 / (taper * u).max()
    return np.degrees(np.arctan2(*((np.round(taper * unit * offset) * window).sum() for offset in (v, u)))) % 360


def track_patch(image, x, y, side=18):
    """Sample a square around a point, bilinearly."""
    left, top = x - (side - 1) / 2, y - (side - 1) / 2
    block = image[int(top) : int(top) + side + 1, int(left) : int(left) + side + 1].astype(float)
    block = block[:, :-1] + (block[:, 1:] - block[:, :-1]) * (left % 1)
    return block[:-1] + (block[1:] - block[:-1]) * (top % 1)


def aligned(patch, image, x, y):
    """Return where a patch fits, by weighted least squares for a shift, a gain and an offset."""
    patch, axis = patch.astype(float), np.arange(16) - 7.5
    roots = np.exp(-(axis**2 + axis[:, None] ** 2) / 100).ravel()
    slopes = (patch[1:-1, 2:] - patch[1:-1, :-2]) / 2, (patch[2:, 1:-1] - patch[:-2, 1:-1]) / 2
    basis = np.stack([part.ravel() for part in (*slopes, patch[1:-1, 1:-1], np.ones((16, 16)))], 1)
    for _ in range(10):
        seen = track_patch(image, x, y, 16).ravel()
        along_x, along_y, gain, _ = np.linalg.lstsq(basis * roots[:, None], seen * roots, rcond=None)[0]
        x, y = x - along_x / gain, y - along_y / gain
    return x, y
