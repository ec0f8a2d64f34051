"""The place_node executable. Its class is imported only once signals are handled."""

from beblid_ros.nodes.common.process import run_node


def main() -> int:
    return run_node("place_node.node", "PlaceNode")
