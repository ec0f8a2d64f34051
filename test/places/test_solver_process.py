import copy

import numpy as np
import pytest

from beblid_ros.errors import BeblidError
from beblid_ros.geometry.poses import from_motion
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.places.graph import Edge, PoseGraph
from beblid_ros.places.optimiser import Optimiser
from beblid_ros.places.solver_process import SolverProcess
from support import need

need("gtsam")


def ring(count, turn):
    graph, step = PoseGraph(), from_motion(np.array([1.0, 0, 0, 0, 0, turn]))
    for place in range(count):
        graph.add_place(np.linalg.matrix_power(step, place))
    for place in range(count):
        graph.connect(Edge(place, (place + 1) % count, RelativePose(step, 1e-3 * np.eye(6)), place == count - 1))
    return graph


def test_it_solves_one_graph_after_another_as_the_optimiser_does_and_outlives_its_process():
    solver = SolverProcess()
    for graph in (ring(8, 0.77), ring(8, 0.8)):
        before, expected = graph.poses.copy(), copy.deepcopy(graph)
        for lets_go in (False, True):
            solver.solve(graph, lets_go)
            Optimiser().solve(expected, lets_go)
        assert np.allclose(graph.poses, expected.poses) and not np.allclose(graph.poses, before, atol=0.01)
        assert graph.revision == expected.revision
    solver._process.kill()
    with pytest.raises(BeblidError, match="solver ended"):
        solver.solve(graph)
    solver.solve(graph)
    solver.close()
