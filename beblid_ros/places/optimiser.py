"""Solves a pose graph with GTSAM, which is optional."""

from __future__ import annotations

from typing import Any

import numpy as np

from beblid_ros.errors import MissingDependencyError, require
from beblid_ros.places.graph import Edge, PoseGraph

# GTSAM puts rotation before translation.
_ROTATION_FIRST = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])
# Beyond this many sigmas a seen edge pulls no harder, so that one bad pose cannot bend the map.
_HUBER_SIGMAS = 3.0
_MOST_ITERATIONS = 20


class Optimiser:
    """Raises `MissingDependencyError` without GTSAM."""

    def __init__(self) -> None:
        try:
            self._gtsam = require("gtsam", "correcting the trajectory")
        except MissingDependencyError as error:
            raise MissingDependencyError(f"{error}, or on a robot `src/beblid_ros/tools/install --gtsam`") from error
        self._graph: PoseGraph | None = None
        self._factors: dict[int, Any] = {}

    def _factor(self, edge: Edge) -> Any:
        """The graph keeps every edge for good, so an edge's identity names it."""
        if id(edge) not in self._factors:
            gtsam, models = self._gtsam, self._gtsam.noiseModel
            noise = models.Gaussian.Covariance(edge.relative.covariance[_ROTATION_FIRST])
            if edge.seen:
                noise = models.Robust.Create(models.mEstimator.Huber.Create(_HUBER_SIGMAS), noise)
            pose = gtsam.Pose3(edge.relative.pose)
            self._factors[id(edge)] = gtsam.BetweenFactorPose3(edge.source, edge.target, pose, noise)
        return self._factors[id(edge)]

    def solve(self, graph: PoseGraph) -> None:
        """Move the graph's poses to where they fit its edges best."""
        gtsam = self._gtsam
        if graph is not self._graph:
            self._graph, self._factors = graph, {}
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for place, pose in enumerate(graph.poses):
            values.insert(place, gtsam.Pose3(pose))
        held = gtsam.noiseModel.Isotropic.Sigma(6, 1e-6)
        for component in set(graph.components):
            factors.add(gtsam.PriorFactorPose3(component, values.atPose3(component), held))
        for edge in graph.current_edges():
            factors.add(self._factor(edge))
        parameters = gtsam.LevenbergMarquardtParams()
        parameters.setMaxIterations(_MOST_ITERATIONS)
        parameters.setRelativeErrorTol(1e-3)
        solved = gtsam.LevenbergMarquardtOptimizer(factors, values, parameters).optimize()
        graph.poses[:] = [np.array(solved.atPose3(place).matrix(), order="C") for place in range(len(graph.poses))]
