"""Solves pose graphs in a process of its own. GTSAM holds the GIL, and would stall every thread of a node."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import pickle
import subprocess
import sys
from typing import Any

from beblid_ros.errors import BeblidError, MissingDependencyError, first_line
from beblid_ros.places.graph import PoseGraph
from beblid_ros.places.optimiser import Optimiser


class SolverProcess(Optimiser):
    """For one thread at a time. It takes no memory until the first graph, and ends with its parent."""

    def __init__(self) -> None:
        if not importlib.util.find_spec("gtsam"):
            super().__init__()
        self._process: subprocess.Popen[bytes] | None = None
        self._graph = None
        try:
            self._ask(None)
        finally:
            self.close()

    def solve(self, graph: PoseGraph, lets_go: bool = False) -> None:
        is_known, self._graph = graph is self._graph, graph
        graph.poses[:] = self._ask((graph, is_known, lets_go))
        graph.revision += 1

    def _ask(self, question: Any) -> Any:
        # In a session of its own, so that Ctrl-C reaches only the node.
        self._process = process = self._process or subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,
        )
        assert process.stdin and process.stdout
        try:
            pickle.dump(question, process.stdin, pickle.HIGHEST_PROTOCOL)
            process.stdin.flush()
            answer = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            self.close()
            failure = MissingDependencyError if question is None else BeblidError
            raise failure(f"the pose graph's solver ended with status {process.returncode}") from error
        if isinstance(answer, BeblidError):
            raise answer
        return answer

    def close(self) -> None:
        process, self._process, self._graph = self._process, None, None
        if process:
            with contextlib.suppress(OSError), process:
                process.kill()
            process.wait()


def _serve() -> None:
    # GTSAM prints its warnings to the standard output.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    optimiser, kept = None, PoseGraph()
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            question, answer = pickle.load(sys.stdin.buffer), None
            try:
                optimiser = optimiser or Optimiser()
                if question:
                    graph, is_known, lets_go = question
                    # The optimiser keeps its factors for as long as it is given the same object.
                    kept = kept if is_known else graph
                    vars(kept).update(vars(graph))
                    optimiser.solve(kept, lets_go)
                    answer = kept.poses
            except BeblidError as error:
                answer = error
            except RuntimeError as error:
                answer = BeblidError(f"the pose graph could not be solved: {first_line(error)}")
            pickle.dump(answer, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
