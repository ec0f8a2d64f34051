"""The node_container executable, in which the launch files run their nodes together."""

import json
import sys

from beblid_ros.nodes.common.process import run_nodes

_CLASSES = {"feature_node": "FeatureNode", "odometry_node": "OdometryNode", "place_node": "PlaceNode"}
_USAGE = f"node_container takes a JSON object with a list of ROS arguments for any of {', '.join(_CLASSES)}"


def main() -> int:
    try:
        given = json.loads(sys.argv[1])
        # The camera's node comes last, so that the others miss none of its frames.
        nodes = [(f"{name}.node", _CLASSES[name], [*map(str, given[name])]) for name in reversed(given)]
    except (IndexError, KeyError, TypeError, ValueError):
        nodes = []
    if not nodes:
        print(f"error: {_USAGE}. The launch files write it", file=sys.stderr)
        return 1
    return run_nodes(nodes)
