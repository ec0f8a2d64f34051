import re
from collections import defaultdict
from pathlib import Path

from setuptools import find_packages, setup

NAME = "beblid_ros"
SHARE = f"share/{NAME}"
NODES = ("feature_node", "matcher_node", "node_container", "odometry_node", "place_node", "trainer_node")
SOURCE = Path(__file__).resolve().parent


def shipped(*folders):
    """Every file in and under these folders, by the folder that it is installed into."""
    files = defaultdict(list)
    for path in sorted(path for folder in folders for path in Path(folder).rglob("*")):
        if path.is_file() and "__pycache__" not in path.parts:
            files[f"{SHARE}/{path.parent}"].append(str(path))
    return files.items()


def requirements(name):
    return re.findall(r"(?m)^\w.*", (SOURCE / "requirements" / name).read_text(encoding="utf-8"))


setup(
    name=NAME,
    version="1.2.0",
    description="A fast BEBLID feature front end: keypoints, descriptors, matches, tracks, odometry and loops.",
    long_description=(SOURCE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (SHARE, ["package.xml"]),
        (f"{SHARE}/hook", ["resource/commands.dsv"]),
        *shipped("config", "launch", "weights"),
    ],
    # ROS itself is never among these: a robot has its own.
    install_requires=[
        "numpy>=1.21",
        "opencv-python-headless>=4.5.4",
        "PyYAML>=5.3",
        "av>=16",
        *requirements("runtime.txt"),
    ],
    extras_require={
        "plot": ["matplotlib>=3.5"],
        "demo": ["scikit-image>=0.19"],
        "gtsam": requirements("gtsam.txt"),
        "colmap": ["pycolmap>=3.13"],
        "hloc": ["h5py>=3.6"],
        "dask": ["dask[distributed]"],
        "test": ["pytest", "hypothesis"],
    },
    entry_points={
        "console_scripts": [f"beblid = {NAME}.cli.main:main", *(f"{n} = {NAME}.nodes.{n}:main" for n in NODES)]
    },
    zip_safe=False,
)
