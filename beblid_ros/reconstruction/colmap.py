"""COLMAP's database, written by its own library."""

from __future__ import annotations

import math
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from beblid_ros.errors import FileError, InputError, first_line, require
from beblid_ros.formats.calibration.choice import choose_cameras
from beblid_ros.formats.calibration.reader import read_calibration
from beblid_ros.formats.unused import listed
from beblid_ros.geometry.camera import Camera, fitted
from beblid_ros.kernels.layouts import KEYPOINT_SIZE
from beblid_ros.reconstruction.extraction import Extraction, Progress
from beblid_ros.reconstruction.photos import Photo
from beblid_ros.settings.extract import ExtractSettings

# COLMAP counts from the first pixel's corner.
_ORIGIN = 0.5
# The default of its mapper's max_extra_param.
_MOST_DISTORTION_TERM = 1.0


class ColmapWriter:
    """It is made before the long work, so that what is missing shows at once."""

    FILES = ("database.db",)

    def __init__(self, settings: ExtractSettings, names: list[str]) -> None:
        self._colmap, self._settings = require("pycolmap", "a COLMAP database"), settings
        self._cameras = None
        if path := settings.calibration:
            self._cameras = choose_cameras(read_calibration(path), path, "never")
            _camera_model(self._cameras.cameras[0])

    def _import_images(self, database: Path, found: Extraction) -> None:
        """COLMAP makes the cameras itself, with the focal lengths of their EXIF data."""
        options, mode = self._colmap.ImageReaderOptions(), self._settings.cameras
        if self._cameras:
            chosen = self._cameras.refit(found.photos[0].size, False) if self._cameras.refit else self._cameras
            for photo in found.photos:
                try:
                    fitted(chosen.cameras[0], *photo.size)
                except InputError as error:
                    raise FileError(f"{photo.name}: {error}") from error
            options.camera_model, parameters = _camera_model(chosen.cameras[0])
            options.camera_params, mode = ",".join(map(repr, parameters)), "single" if mode == "auto" else mode
            found.notes += chosen.notes
            if (largest := max(map(abs, parameters[4:]), default=0)) > _MOST_DISTORTION_TERM:
                found.notes.append(
                    f"the lens has a distortion term of {largest:.3g}, for which COLMAP's mapper rejects every "
                    f"photograph. Give it --Mapper.max_extra_param {math.ceil(2 * largest)}"
                )
        names = [photo.name for photo in found.photos]
        self._colmap.Database.open(database).close()
        self._colmap.import_images(
            database, found.folder, getattr(self._colmap.CameraMode, mode.upper()), names, options
        )

    def _fill(self, database: Any, found: Extraction, progress: Progress) -> None:
        images = {image.name: image for image in database.read_all_images()}
        if refused := [photo.name for photo in found.photos if photo.name not in images]:
            raise FileError(
                f"COLMAP did not take {listed(refused)}. It cannot read the format, or the size is not that of the "
                "other photographs of the camera: see --cameras"
            )
        ids = [images[photo.name].image_id for photo in found.photos]
        cameras = [database.read_camera(images[photo.name].camera_id) for photo in found.photos]
        keypoints = [_keypoints(photo) for photo in found.photos]
        for image_id, rows in zip(ids, keypoints):
            database.write_keypoints(image_id, rows)
        options = self._colmap.TwoViewGeometryOptions()
        options.ransac.random_seed = 0
        # The mapper chooses its first pair by COLMAP's own verdict on each: calibrated, planar or a mere turn.
        for pair in progress(found.pairs, "pairs written"):
            first, second = pair.first, pair.second
            matches = np.c_[pair.matches["query"], pair.matches["train"]].astype(np.uint32)
            geometry = self._colmap.estimate_two_view_geometry(
                cameras[first], keypoints[first][:, :2], cameras[second], keypoints[second][:, :2], matches, options
            )
            database.write_matches(ids[first], ids[second], matches)
            database.write_two_view_geometry(ids[first], ids[second], geometry)

    def write(self, found: Extraction, out: Path, progress: Progress) -> None:
        logging = self._colmap.logging
        level, logging.minloglevel = logging.minloglevel, int(logging.FATAL)
        try:
            with tempfile.TemporaryDirectory(prefix=".partial", dir=out) as folder:
                partial = Path(folder, self.FILES[0])
                self._import_images(partial, found)
                database = self._colmap.Database.open(partial)
                try:
                    with self._colmap.DatabaseTransaction(database):
                        self._fill(database, found, progress)
                finally:
                    database.close()
                # SQLite would apply an earlier database's log to this one.
                for log in ("-wal", "-shm"):
                    (out / (self.FILES[0] + log)).unlink(missing_ok=True)
                os.replace(partial, out / self.FILES[0])
        except (RuntimeError, ValueError, TypeError) as error:
            raise FileError(f"COLMAP cannot write {out / self.FILES[0]}: {first_line(error)}") from error
        finally:
            logging.minloglevel = level


def _keypoints(photo: Photo) -> np.ndarray:
    """Return rows of x, y, scale and orientation."""
    scales = photo.keypoints["size"] * photo.zoom.mean() / KEYPOINT_SIZE
    angles = np.radians(np.maximum(photo.keypoints["angle"], 0))
    return np.c_[photo.pixels() + _ORIGIN, scales, angles].astype(np.float32)


def _camera_model(camera: Camera) -> tuple[str, list[float]]:
    """Return the simplest of COLMAP's models that holds a camera, and its parameters."""
    terms = list(camera.distortion)
    if camera.model not in ("plumb_bob", "equidistant") or camera.skew or any(terms[8:]):
        raise FileError(f"COLMAP has no model for this {camera.model} lens. Leave out --calibration, or undistort")
    if camera.model == "equidistant":
        name, count = "OPENCV_FISHEYE", 4
    else:
        name, count = ("FULL_OPENCV", 8) if any(terms[4:]) else ("OPENCV", 4) if any(terms) else ("PINHOLE", 0)
    return name, [camera.fx, camera.fy, camera.cx + _ORIGIN, camera.cy + _ORIGIN, *terms[:count]]
