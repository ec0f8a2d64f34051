"""Small sets in the Brown and HPatches layouts."""

import cv2
import numpy as np

from support import texture


def _views(seed, count, side, jitters):
    """Return (view, count, side, side) patches. Each view is shifted at random by up to its jitter."""
    rng, wall = np.random.default_rng(seed), texture(900, 900, seed)
    corners = rng.integers(10, 890 - side, (count, 2))
    return np.array(
        [
            [wall[y : y + side, x : x + side] for x, y in corners + rng.integers(-j, j + 1, corners.shape)]
            for j in jitters
        ]
    )


def write_brown(folder, points=800):
    folder.mkdir()
    patches = _views(0, points, 64, (0, 2, 2)).swapaxes(0, 1).reshape(-1, 64, 64)
    for number, sheet in enumerate(
        np.pad(patches, ((0, -len(patches) % 256), (0, 0), (0, 0))).reshape(-1, 16, 16, 64, 64)
    ):
        cv2.imwrite(str(folder / f"patches{number:04}.bmp"), sheet.swapaxes(1, 2).reshape(1024, 1024))
    (folder / "info.txt").write_text("".join(f"{n // 3} 0\n" for n in range(len(patches))))
    pairs = [(3 * n, (3 * n + (1 if n % 2 else 40)) % len(patches)) for n in range(points)]
    (folder / "m50_100000_100000_0.txt").write_text("".join(f"{a} {a // 3} 0 {b} {b // 3} 0 0\n" for a, b in pairs))
    return folder


def write_hpatches(folder, count=50):
    names = ["ref"] + [f"{level}{view}" for level in "eht" for view in range(1, 6)]
    for seed, sequence in enumerate(("i_one", "v_two", "v_three")):
        (folder / sequence).mkdir(parents=True)
        for name, view in zip(names, _views(seed, count, 65, [0] + [1] * 5 + [4] * 5 + [8] * 5)):
            cv2.imwrite(str(folder / sequence / f"{name}.png"), view.reshape(-1, 65))
    return folder


def write_photos(folder, count=8):
    folder.mkdir()
    for seed in range(count):
        cv2.imwrite(str(folder / f"{seed}.png"), texture(480, 360, seed))
    return folder
