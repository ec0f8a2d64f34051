"""Launch files run in the system's Python, which has NumPy and PyYAML and may have nothing else of ours."""

import ast

from support import ROOT, python

SCRIPT = """
import importlib, sys

class OnlyTheSystems:
    def find_spec(self, name, path, target=None):
        importer = sys._getframe(1)
        while importer.f_globals["__name__"].startswith(("importlib", "_frozen_importlib")):
            importer = importer.f_back
        allowed = {*sys.stdlib_module_names, "numpy", "yaml", "beblid_ros"}
        if importer.f_globals["__name__"].startswith(("beblid_ros", "__main__")) and name.split(".")[0] not in allowed:
            raise SystemExit(f"{importer.f_code.co_filename} imports {name}, and a launch file imports that file")

sys.meta_path.insert(0, OnlyTheSystems())
for module in sys.argv[1:]:
    importlib.import_module(module)

from beblid_ros.launching.arguments import ARGUMENTS
from beblid_ros.launching.plans import plan_nodes, player_arguments
given = {"camera": "zed", "board": "auto", "weights": "beblid-256", "calibration": "c", "input": "i", "out": "o"}
print(sum(len(plan_nodes(kind, given)) > 0 for kind in ARGUMENTS), player_arguments(given)[0], "numba" in sys.modules)
"""


def test_nothing_that_a_launch_file_imports_needs_numba_or_a_bag_library():
    launch_files, modules = sorted((ROOT / "launch").glob("*.py")), set()
    for path in [*launch_files, *(ROOT / "beblid_ros" / "launching").glob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                modules |= {node.module} if isinstance(node, ast.ImportFrom) else {alias.name for alias in node.names}
    # Launch itself may not be here. What description.py imports besides is in the set.
    modules = [name for name in modules if not name.startswith("launch") and not name.endswith(".description")]
    assert python("-c", SCRIPT, *modules) == f"{len(launch_files)} play False\n"
