import ast

from support import ROOT

LAYERS = [
    "kernels",
    "geometry",
    "features",
    "tracking",
    "odometry",
    "inertial",
    "places",
    "formats",
    "pipeline",
    "reconstruction",
    "training",
    "evaluation",
    "launching",
    "nodes",
    "cli",
]
ROS = ("rclpy", "launch", "launch_ros", "rcl_interfaces", "builtin_interfaces", "std_srvs", "cv_bridge")


def imports():
    """Yield each source file's folder or name, its path, and each module that it imports."""
    for path in (ROOT / "beblid_ros").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                for module in (
                    [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                ):
                    yield path.relative_to(ROOT).parts[1], path, module.split(".")


def test_imports_point_one_way():
    # The top-level helpers are below everything, except the two that only gather names for users.
    rank = {
        **{name: index for index, name in enumerate(LAYERS)},
        "opencv.py": LAYERS.index("features"),
        "__main__.py": len(LAYERS),
    }
    wrong = [
        (path, module)
        for home, path, module in imports()
        if module[0] == "beblid_ros" and rank.get((module + [""])[1], -1) > rank.get(home, -1)
    ]
    assert wrong == []


def test_only_nodes_import_ros_and_only_kernels_touch_llvm():
    users = {(home, path.name) for home, path, module in imports() if module[0] in ROS or module[0].endswith("_msgs")}
    assert {user for user in users if user[0] != "nodes"} == {("launching", "description.py")}
    assert {path.name for _, path, module in imports() if module[0] == "llvmlite"} == {
        "vector.py",
        "posting.py",
        "compiler.py",
    }
