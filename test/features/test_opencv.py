import cv2
import numpy as np
import pytest

from beblid_ros import BeblidError, Describer, opencv
from beblid_ros.features.opencv_import import MODELS, differing_bits
from beblid_ros.features.weights import load_weights
from beblid_ros.formats.pictures import list_pictures, read_gray
from support import beblid, need_contrib, texture


@pytest.fixture(scope="module")
def imported():
    need_contrib()
    assert beblid("weights", "import-opencv") == 0


def test_a_model_that_was_not_imported_says_how(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    with pytest.raises(BeblidError, match="beblid weights import-opencv"):
        Describer("opencv-beblid-512")


@pytest.mark.parametrize("name", MODELS)
def test_at_most_one_bit_in_a_million_differs_on_oxford(imported, data, name):
    weights, wrong, total = load_weights(name), 0, 0
    for number, path in enumerate(list_pictures(data / "oxford", recursive=True)[::4]):
        image = read_gray(path)
        keypoints = cv2.ORB_create(2000, edgeThreshold=3).detect(image)
        wrong += differing_bits(weights, image, keypoints, (1.0, 0.75, 2.5)[number % 3])
        total += len(keypoints) * len(weights.boxes)
    assert wrong <= total * 1e-6


@pytest.mark.parametrize("family", ["BEBLID", "TEBLID"])
@pytest.mark.parametrize("size", [None, "256", "512"])
def test_drop_ins_answer_as_opencv_does(imported, family, size):
    arguments = [5.0] + ([getattr(opencv, f"{family}_SIZE_{size}_BITS")] if size else [])
    ours, theirs = (getattr(module, f"{family}_create")(*arguments) for module in (opencv, cv2.xfeatures2d))
    keypoints = cv2.FastFeatureDetector_create().detect(texture())
    for image in (texture(), np.dstack([texture(), texture(seed=1), texture(seed=2)])):
        kept, rows = ours.compute(image, keypoints)
        assert kept == tuple(keypoints) and np.array_equal(rows, theirs.compute(image, keypoints)[1])
    assert ours.compute(texture(), []) == theirs.compute(texture(), []) == ((), None)
    assert ours.compute(texture(), None) == theirs.compute(texture(), None) == ((), None)
    lists = {"images": [texture(), texture()], "keypoints": [keypoints, None]}
    (rows, none), (their_rows, _) = (module.compute(**lists)[1] for module in (ours, theirs))
    assert np.array_equal(rows, their_rows) and none is None
    assert np.array_equal(ours.compute(cv2.UMat(texture().copy()), keypoints)[1].get(), rows)
    with pytest.raises(BeblidError, match="2 images and 1 lists"):
        ours.compute([texture()] * 2, [keypoints])
    for method in ("descriptorSize", "descriptorType", "defaultNorm", "getDefaultName", "empty"):
        assert getattr(ours, method)() == getattr(theirs, method)()
