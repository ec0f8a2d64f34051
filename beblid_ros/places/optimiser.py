"""Solves a pose graph with GTSAM, which is optional."""

from __future__ import annotations

from typing import Any

import numpy as np

from beblid_ros.errors import MissingDependencyError, require
from beblid_ros.geometry.poses import continuing, levelling, rigid
from beblid_ros.places.graph import PoseGraph

# GTSAM puts rotation before translation.
_ROTATION_FIRST = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])
# Beyond this many sigmas a seen edge pulls no harder by Huber's loss, and ever less by Cauchy's.
ROBUST_SIGMAS = 3.0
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
        # By an edge's serial, and whether its loss is Cauchy's.
        self._factors: dict[tuple[int, bool], Any] = {}

    def _factor(self, graph: PoseGraph, row: int, lets_go: bool) -> Any:
        gtsam, models, edge = self._gtsam, self._gtsam.noiseModel, graph.edge(row)
        noise = models.Gaussian.Covariance(edge.relative.covariance[_ROTATION_FIRST])
        if edge.seen:
            loss = models.mEstimator.Cauchy if lets_go else models.mEstimator.Huber
            noise = models.Robust.Create(loss.Create(ROBUST_SIGMAS), noise)
        return gtsam.BetweenFactorPose3(edge.source, edge.target, gtsam.Pose3(edge.relative.pose), noise)

    def _prior(self, graph: PoseGraph, place: int) -> Any:
        """Hold a component's first place where it is, and any other at the tilt that its vertical gives."""
        pose, weights = graph.poses[place], np.eye(6) * _HELD * (graph.components[place] == place)
        if (up := graph.ups.get(place)) is not None and place != graph.home:
            level = rigid(levelling(up, np.eye(3)), np.zeros(3))
            pose = continuing(pose, level) @ level
            weights[:3, :3] = np.diag([1 / _TILT_SIGMA, 1 / _TILT_SIGMA, weights[2, 2]]) @ level[:3, :3]
        noise = self._gtsam.noiseModel.Gaussian.SqrtInformation(weights, False)
        return self._gtsam.PriorFactorPose3(place, self._gtsam.Pose3(pose), noise)

    def solve(self, graph: PoseGraph, lets_go: bool = False) -> None:
        """Move the graph's poses to where they fit its edges best. With `lets_go`, a loop far off hardly counts."""
        gtsam, known = self._gtsam, self._factors if graph is self._graph else {}
        keys = list(zip(graph.table["serial"].tolist(), (graph.table["seen"] & lets_go).tolist()))
        self._graph, self._factors = (
            graph,
            {key: known.get(key) or self._factor(graph, row, lets_go) for row, key in enumerate(keys)},
        )
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for place, pose in enumerate(graph.poses):
            values.insert(place, gtsam.Pose3(pose))
        for place in {*graph.components, *graph.ups}:
            factors.add(self._prior(graph, place))
        for factor in self._factors.values():
            factors.add(factor)
        parameters = gtsam.LevenbergMarquardtParams()
        parameters.setMaxIterations(_MOST_ITERATIONS)
        parameters.setRelativeErrorTol(1e-3)
        solved = gtsam.LevenbergMarquardtOptimizer(factors, values, parameters).optimize()
        for place in range(len(graph.poses)):
            if place != graph.home:
                graph.poses[place] = solved.atPose3(place).matrix()
        graph.revision += 1
