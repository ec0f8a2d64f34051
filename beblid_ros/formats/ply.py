"""Points as a binary PLY file, which MeshLab, CloudCompare, Open3D and PCL read."""

from __future__ import annotations

import numpy as np


def ply_bytes(points: np.ndarray) -> bytes:
    properties = [f"property float {axis}" for axis in "xyz"]
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}", *properties, "end_header", ""]
    return "\n".join(header).encode() + points.astype("<f4").tobytes()
