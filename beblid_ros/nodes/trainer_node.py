"""The trainer_node executable."""

from beblid_ros.nodes.process import run_node


def main() -> int:
    return run_node("training", "TrainerNode")


if __name__ == "__main__":
    raise SystemExit(main())
