"""Solves a pose graph with GTSAM, which is optional."""

from __future__ import annotations

from typing import Any

import numpy as np

from beblid_ros.errors import MissingDependencyError, require
from beblid_ros.geometry.poses import continuing, levelling, rigid
from beblid_ros.places.graph import Edge, PoseGraph

# GTSAM puts rotation before translation.
_ROTATION_FIRST = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])
# Beyond this many sigmas a seen edge pulls no harder, so that one bad pose cannot bend the map.
_HUBER_SIGMAS = 3.0
_MOST_ITERATIONS = 20
# The weight of what is held, and the sigma in radians by which a loop may tilt a place whose vertical is known.
_HELD, _TILT_SIGMA = 1e6, 1e-3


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

    def _prior(self, graph: PoseGraph, place: int) -> Any:
        """Hold a component's first place. Of a place with a vertical, that decides the tilt."""
        pose, weights = graph.poses[place], np.eye(6) * _HELD * (graph.components[place] == place)
        if (up := graph.ups.get(place)) is not None:
            level = rigid(levelling(up, np.eye(3)), np.zeros(3))
            pose = continuing(pose, level) @ level
            weights[:3, :3] = np.diag([1 / _TILT_SIGMA, 1 / _TILT_SIGMA, weights[2, 2]]) @ level[:3, :3]
        noise = self._gtsam.noiseModel.Gaussian.SqrtInformation(weights, False)
        return self._gtsam.PriorFactorPose3(place, self._gtsam.Pose3(pose), noise)

    def solve(self, graph: PoseGraph) -> None:
        """Move the graph's poses to where they fit its edges best."""
        gtsam = self._gtsam
        if graph is not self._graph:
            self._graph, self._factors = graph, {}
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for place, pose in enumerate(graph.poses):
            values.insert(place, gtsam.Pose3(pose))
        for place in {*graph.components, *graph.ups}:
            factors.add(self._prior(graph, place))
        for edge in graph.current_edges():
            factors.add(self._factor(edge))
        parameters = gtsam.LevenbergMarquardtParams()
        parameters.setMaxIterations(_MOST_ITERATIONS)
        parameters.setRelativeErrorTol(1e-3)
        solved = gtsam.LevenbergMarquardtOptimizer(factors, values, parameters).optimize()
        graph.poses[:] = [np.array(solved.atPose3(place).matrix(), order="C") for place in range(len(graph.poses))]
