import shutil
import sys

import cv2
import numpy as np
import pytest

from beblid_ros.errors import FileError
from beblid_ros.reconstruction.extraction import extract, find_photographs
from beblid_ros.reconstruction.pairs import read_pairs
from beblid_ros.settings.extract import ExtractSettings
from support import beblid, need, panned, python, refusal, texture
from support.folders import put

# A turn of 40 degrees, a zoom and a slant.
SLANTED = np.vstack([cv2.getRotationMatrix2D((320, 240), 40, 0.8), [0.0003, 0, 0.9]])


def extracted(folder, **settings):
    settings = ExtractSettings(**{"max_features": 1000, **settings})
    return extract(folder, find_photographs(folder, folder / "out"), settings, lambda items, _: items)


def errors(first, second):
    return np.linalg.norm(cv2.perspectiveTransform(first[None].astype(float), SLANTED)[0] - second, axis=1)


@pytest.fixture
def poster(tmp_path):
    view = cv2.warpPerspective(texture(640, 480), SLANTED, (640, 480), flags=cv2.INTER_CUBIC)
    return put(tmp_path / "poster", {"a.png": texture(640, 480), "day/b.png": view})


@pytest.mark.parametrize(("max_size", "limit"), [(1600, 0.1), (400, 0.2)])
def test_refined_matches_are_far_more_precise_and_in_the_photographs_own_pixels(poster, max_size, limit):
    medians = []
    for refine in (True, False):
        found = extracted(poster, refine=refine, max_size=max_size)
        (pair,), (first, second) = found.pairs, found.photos
        misses = errors(first.pixels()[pair.matches["query"]], second.pixels()[pair.matches["train"]])
        assert len(misses) > 170 and (not refine or np.percentile(misses, 98) < 7 * limit)
        medians.append(np.median(misses))
    assert medians[0] < limit and medians[1] > 3 * medians[0]


def test_colmap_registers_a_site_within_a_third_of_a_pixel(data, tmp_path):
    need("pycolmap")
    import pycolmap

    site, folder = data / "strecha/fountain-P11", tmp_path / "images"
    folder.mkdir()
    for number in (0, 2, 4, 6, 8):
        shutil.copy(site / f"{number:04}.jpg", folder)
    assert beblid("extract", folder, "--out", tmp_path, "--format", "colmap", "--cameras", "single") == 0
    options = pycolmap.IncrementalPipelineOptions(num_threads=1, random_seed=0)
    (model,) = pycolmap.incremental_mapping(tmp_path / "database.db", folder, tmp_path / "sparse", options).values()
    assert model.num_reg_images() == 5 and model.num_points3D() > 500 and model.compute_mean_reprojection_error() < 0.12
    images = list(model.images.values())
    ours = np.array([image.projection_center() for image in images])
    truth = np.array([np.loadtxt(site / f"{image.name}.camera", skiprows=7, max_rows=1) for image in images])
    ours, truth = (np.linalg.norm(centres - centres[:, None], axis=2) for centres in (ours, truth))
    assert np.abs(ours * truth.sum() / ours.sum() - truth).max() < 0.02


def test_the_database_has_colmaps_origin_and_the_given_camera_and_is_not_replaced(poster, tmp_path, capsys):
    need("pycolmap")
    import pycolmap

    put(tmp_path, {"camera.txt": "500 510 319.5 239.5"})
    arguments = "extract", poster, "--out", poster / "out", "--max-features", 1000
    assert beblid(*arguments, "--calibration", tmp_path / "camera.txt") == 0
    with pycolmap.Database.open(poster / "out/database.db") as database:
        (camera,), ids = database.read_all_cameras(), {i.name: i.image_id for i in database.read_all_images()}
        first, second = (database.read_keypoints(ids[name])[:, :2] - 0.5 for name in ("a.png", "day/b.png"))
        matches = database.read_two_view_geometry(ids["a.png"], ids["day/b.png"]).inlier_matches
    assert (camera.model.name, camera.params.tolist()) == ("PINHOLE", [500, 510, 320, 240])
    assert len(matches) > 200 and np.median(errors(first[matches[:, 0]], second[matches[:, 1]])) < 0.1
    before = (poster / "out/database.db").read_bytes()
    assert "--overwrite" in refusal(capsys, *arguments) and (poster / "out/database.db").read_bytes() == before
    put(poster, {"out/dense/copy.png": panned(0)})
    assert beblid(*arguments, "--overwrite") == 0 and capsys.readouterr().out.startswith("2 photographs")


def test_a_lens_that_colmaps_mapper_would_take_for_a_failure_gets_a_note(poster, tmp_path, capsys):
    need("pycolmap")
    terms = {"fx": 500, "fy": 500, "cx": 320, "cy": 240, "k1": 0.26, "k2": -0.95, "p1": 0, "p2": 0, "k3": 1.16}
    put(tmp_path, {"lens.yaml": "".join(f"Camera.{name}: {value}\n" for name, value in terms.items())})
    flags = "--max-features", 500, "--calibration", tmp_path / "lens.yaml"
    assert beblid("extract", poster, "--out", tmp_path, *flags) == 0
    assert "--Mapper.max_extra_param 3" in capsys.readouterr().out


def test_hlocs_files(poster, tmp_path):
    need("h5py")
    import h5py

    assert beblid("extract", poster, "--out", tmp_path, "--format", "hloc", "--max-features", 1000) == 0
    assert (tmp_path / "pairs.txt").read_text() == "a.png day/b.png"
    with h5py.File(tmp_path / "features.h5") as features, h5py.File(tmp_path / "matches.h5") as matches:
        first, second = (features[name]["keypoints"][:] for name in ("a.png", "day/b.png"))
        assert features["a.png/descriptors"].shape == (512, 1000) and list(features["a.png/image_size"]) == [640, 480]
        partners, scores = (matches["a.png/day-b.png"][name][:] for name in ("matches0", "matching_scores0"))
    rows = np.flatnonzero(partners >= 0)
    assert len(rows) > 200 and np.median(errors(first[rows], second[partners[rows]])) < 0.1 and scores[rows].min() > 0.5


@pytest.mark.parametrize(
    ("settings", "tried", "matched"),
    [
        ({"pairs": "all"}, 15, [(0, 3), (1, 4), (2, 5)]),
        ({"pairs": "similar", "neighbours": 1}, 3, [(0, 3), (1, 4), (2, 5)]),
        ({"pairs": "sequential", "neighbours": 3}, 12, [(0, 3), (1, 4), (2, 5)]),
        ({"pairs": "pairs.txt"}, 2, [(1, 4)]),
    ],
)
def test_a_choice_of_pairs(tmp_path, monkeypatch, settings, tried, matched):
    monkeypatch.chdir(tmp_path)
    put(tmp_path, {f"{n}.png": texture(360, 240, n % 3)[:, 13 * (n // 3) :][:, :320] for n in range(6)})
    put(tmp_path, {"pairs.txt": "4.png 1.png\n1.png 4.png\n0.png 1.png\n2.png 2.png\n"})
    found = extracted(tmp_path, max_features=400, **settings)
    assert (found.tried, [(pair.first, pair.second) for pair in found.pairs]) == (tried, matched)
    assert "4 photographs have no matches with the largest group" in found.notes[0]


@pytest.mark.parametrize(
    "line", ['"a 1.png" d/b.png', "a 1.png\td\\b.png", "a 1.png, ./d/b.png,", '"a 1.png";"d/b.png"']
)
def test_a_list_of_pairs_as_people_write_it(tmp_path, line):
    (tmp_path / "p").write_text(f"# pairs\r\n{line}\r\n\r\n", encoding="utf-16")
    assert read_pairs(str(tmp_path / "p"), ["a 1.png", "d/b.png"]) == [("a 1.png", "d/b.png")]
    with pytest.raises(FileError, match=r"line 2: the folder has no 'd/b\.png'"):
        read_pairs(str(tmp_path / "p"), ["a 1.png"])


def test_odd_files_cost_only_themselves(tmp_path):
    files = {"a.png": panned(0), "copy.png": panned(0), "b.png": panned(9), "blank.png": np.zeros((240, 320), np.uint8)}
    found = extracted(put(tmp_path, files | {"tiny.png": 7, "cut.jpg": "junk", "phone.HEIC": ""}), max_features=300)
    assert len(found.pairs) == 3 and len(found.photos) == 5
    assert all(name in " ".join(found.notes) for name in ("cut.jpg", "phone.HEIC", "blank.png", "tiny.png"))


def test_refusals_name_the_cause_and_write_nothing(tmp_path, capsys, monkeypatch):
    need("h5py")
    folder, out = put(tmp_path / "in", {"a.png": texture()}), tmp_path / "out"

    def refused(*flags):
        return refusal(capsys, "extract", folder, "--out", out, "--format", "hloc", "--max-features", 300, *flags)

    assert "need two photographs" in refused()
    put(folder, {"b.png": texture(seed=1)})
    assert "Do the views overlap" in refused()
    assert "Did you mean 'sequential'" in refused("--pairs", "sequentail")
    assert "colmap only" in refused("--cameras", "single")
    put(folder, {"c 1.png": texture()})
    assert "'c 1.png'" in refused()
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    assert "pip install pycolmap" in refused("--format", "colmap") and not list(out.iterdir())


def test_a_robots_warm_up_does_not_reach_its_kernel():
    script = "import sys, beblid_ros.cli.compiling; print('beblid_ros.kernels.tracking.distant' in sys.modules)"
    assert python("-c", script).strip() == "False"
