from glob import glob
from pathlib import Path

from setuptools import find_packages, setup

NAME = "beblid_ros"
SHARE = f"share/{NAME}"
NODES = ("feature_node", "matcher_node", "odometry_node", "trainer_node")
SHIPPED = {
    "launch": "*.launch.py",
    "config": "*.*",
    "config/boards": "*.yaml",
    "config/dds": "*.xml",
    "config/recipes": "*.yaml",
    "weights": "*.*",
}

setup(
    name=NAME,
    version="1.0.0",
    description="A fast BEBLID feature front end: keypoints, descriptors, matches, tracks and odometry.",
    long_description=Path(__file__).resolve().with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (SHARE, ["package.xml"]),
        *((f"{SHARE}/{folder}", sorted(glob(f"{folder}/{pattern}"))) for folder, pattern in SHIPPED.items()),
    ],
    # ROS itself is never among these: a robot has its own.
    install_requires=[
        "numpy>=1.21",
        "numba>=0.57",
        "opencv-python-headless>=4.5.4",
        "PyYAML>=5.3",
        "tqdm>=4.57",
        "rosbags>=0.10.11",
        "mcap>=1.1",
        "zstandard>=0.17",
        "lz4>=3.1",
    ],
    extras_require={
        "plot": ["matplotlib>=3.5"],
        "demo": ["scikit-image>=0.19"],
        "dask": ["dask[distributed]"],
        "test": ["pytest", "hypothesis"],
    },
    entry_points={
        "console_scripts": [f"beblid = {NAME}.cli.main:main", *(f"{n} = {NAME}.nodes.{n}:main" for n in NODES)]
    },
    zip_safe=False,
)
