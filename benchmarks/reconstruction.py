"""COLMAP's reconstructions of Strecha's sites, from our matches and from its SIFT."""

import contextlib
import itertools
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pycolmap

from beblid_ros.cli.main import build_parser
from beblid_ros.cli.main import main as beblid
from benchmarks.tables import Table, print_tables


def sift(site: Path, names: list[str], database: Path) -> None:
    extraction, matching = (
        pycolmap.FeatureExtractionOptions(num_threads=1),
        pycolmap.FeatureMatchingOptions(num_threads=1),
    )
    pycolmap.extract_features(database, site, names, pycolmap.CameraMode.SINGLE, extraction_options=extraction)
    pycolmap.match_exhaustive(database, matching_options=matching)


def ours(site: Path, out: Path) -> None:
    with contextlib.redirect_stdout(sys.stderr):
        if beblid(["extract", str(site), "--out", str(out), "--threads", "1", "--cameras", "single"]):
            sys.exit(1)


def position_error(model: pycolmap.Reconstruction, site: Path) -> float:
    """Return the cameras' RMS distance from their true positions, after aligning by a similarity."""
    images = [image for image in model.images.values() if image.has_pose]
    found = np.array([image.projection_center() for image in images])
    truth = np.array([np.loadtxt(site / f"{image.name}.camera", skiprows=7, max_rows=1) for image in images])
    return float(np.sqrt(((pycolmap.estimate_sim3d(found, truth) * found - truth) ** 2).sum(1).mean()))


def colmap(data: Path) -> Table:
    yield "Site", "Matches", "Registered", "Points", "Reprojection error, px", "Position error, mm", "CPU s"
    pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)
    build_parser("extract")  # Its imports are not timed.
    sites = sorted(site for site in (data / "strecha").iterdir() if site.is_dir())
    for site, features in itertools.product(sites, ("Ours", "SIFT")):
        names = sorted(file.name for file in site.glob("*.jpg"))
        with tempfile.TemporaryDirectory() as folder:
            out, start = Path(folder), time.process_time()
            sift(site, names, out / "database.db") if features == "SIFT" else ours(site, out)
            seconds = time.process_time() - start
            mapping = pycolmap.IncrementalPipelineOptions(num_threads=1, random_seed=0)
            models = pycolmap.incremental_mapping(out / "database.db", site, out / "sparse", mapping)
        model = max(models.values(), key=lambda model: model.num_reg_images())
        yield (
            site.name * (features == "Ours"),
            features,
            f"{model.num_reg_images()} of {len(names)}",
            model.num_points3D(),
            f"{model.compute_mean_reprojection_error():.2f}",
            f"{1000 * position_error(model, site):.1f}",
            f"{seconds:.0f}",
        )


if __name__ == "__main__":
    print_tables(colmap)
