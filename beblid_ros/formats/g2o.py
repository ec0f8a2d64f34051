"""A pose graph as a g2o file."""

from __future__ import annotations

import numpy as np

from beblid_ros.geometry.poses import to_quaternion
from beblid_ros.places.graph import PoseGraph


def g2o_text(graph: PoseGraph) -> str:
    """Return the graph as g2o reads it. Its rotation error is a quaternion's vector, which is half the angle."""

    def numbers(*arrays: np.ndarray) -> str:
        return " ".join(f"{value:.12g}" for value in np.concatenate(arrays).tolist())

    lines = [f"VERTEX_SE3:QUAT {n} {numbers(pose[:3, 3], to_quaternion(pose))}" for n, pose in enumerate(graph.poses)]
    halves = np.repeat([1.0, 0.5], 3)
    for source, target, (pose, covariance), *_ in graph.edges:
        information = np.linalg.inv(covariance * halves * halves[:, None])[np.triu_indices(6)]
        lines.append(f"EDGE_SE3:QUAT {source} {target} {numbers(pose[:3, 3], to_quaternion(pose), information)}")
    lines += [f"FIX {component}" for component in sorted(set(graph.components))]
    return "".join(line + "\n" for line in lines)
