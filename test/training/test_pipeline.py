import json
import subprocess
import sys
import time

import numpy as np
import pytest

from beblid_ros import Describer, Detector, set_threads
from beblid_ros.evaluation.descriptors.image_matching import Trial, score_trials
from beblid_ros.evaluation.peers import contender
from beblid_ros.features.weights import load_weights
from beblid_ros.training import views
from beblid_ros.training.pipeline import train
from beblid_ros.training.recipe import load_recipe, shipped_recipes
from support import DATA, SHIPPED, beblid, environment, flight, need, refusal, texture
from support.patch_sets import write_brown, write_hpatches, write_photos

SMALL = {
    "tests": 64,
    "warps": 4,
    "locations": 30,
    "refinements": 1,
    "pairs": 4000,
    "batch": 2048,
    "passes": 2,
    "dimensions": 32,
}
FLAGS = [f"--{name}={value}" for name, value in SMALL.items()]


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("data") / "photos")


def trained(out, data, recipe="triplet-256", progress=lambda *_: None, **changes):
    return train(*load_recipe(recipe, {**SMALL, **changes}, [str(data)]), out, progress)


def precision(path):
    rng = np.random.default_rng(0)
    trials = [
        Trial.of(views.warped(views.photograph(texture(480, 360, 99)), rng, 1.3), Detector(400)) for _ in range(3)
    ]
    return score_trials(contender(str(path)), trials)[0]


@pytest.mark.parametrize("recipe", [name for name in shipped_recipes() if not name.endswith("-256")])
def test_every_method_learns_a_descriptor_that_matches_unseen_images(tmp_path, photos, recipe):
    # An eighth of the learners needs a larger common weight.
    weights = trained(tmp_path / "w", photos, recipe, **({"gamma": 0.025} if "beblid" in recipe else {}))
    rows = Describer(tmp_path / "w").compute(texture(), [[99, 99, 31, 0]])
    assert (rows.dtype, rows.shape[1]) == (
        (np.uint8, 8) if "belid" not in recipe else (np.float32, 32 if recipe == "belid" else 64)
    )
    assert load_weights(tmp_path / "w").fingerprint == weights.fingerprint and list(tmp_path.iterdir()) == [
        tmp_path / "w"
    ]
    assert precision(tmp_path / "w") > (3 if "rand" in recipe else 15)


def test_the_first_learners_do_not_depend_on_how_many_follow(tmp_path, photos):
    short, long = (trained(tmp_path / str(tests), photos, "beblid-512", tests=tests) for tests in (16, 32))
    assert np.array_equal(short.boxes, long.boxes[:16]) and np.array_equal(short.thresholds, long.thresholds[:16])


def test_boosting_stops_when_no_learner_beats_chance(tmp_path, photos):
    assert (
        8
        <= len(
            trained(
                tmp_path / "w", photos, "beblid-512", gamma=0.3, tests=2048, locations=3, positives=0.5, refinements=0
            ).boxes
        )
        < 2048
    )


@pytest.mark.parametrize("recipe", ["triplet-256", "beblid-256"])
def test_a_seed_fixes_the_bits_across_threads_and_a_kill(tmp_path, photos, recipe, capsys):
    set_threads(3)
    expected = trained(tmp_path / "whole", photos, recipe).fingerprint
    assert trained(tmp_path / "other", photos, recipe, seed=1).fingerprint != expected
    arguments = ["train", recipe, "--data", photos, "--out", tmp_path / "w", *FLAGS]
    process = subprocess.Popen([sys.executable, "-m", "beblid_ros", *arguments], env=environment())
    while not (tmp_path / "w.checkpoint").exists() and process.poll() is None:
        time.sleep(0.002)
    process.kill()
    process.wait()
    assert not (tmp_path / "w").exists() and json.loads((tmp_path / "w.checkpoint").read_text())["rounds"] >= 1
    assert "another seed" in refusal(capsys, *arguments, "--seed=5")
    assert beblid(*arguments) == 0 and load_weights(tmp_path / "w").fingerprint == expected
    assert "exists" in refusal(capsys, *arguments)


def test_a_run_stopped_in_its_second_pass_resumes_to_the_same_bits(tmp_path, photos):
    def stop(stage, done, _):
        if (stage, done) == ("learners", 90):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        trained(tmp_path / "w", photos, progress=stop)
    seen = []
    resumed = trained(
        tmp_path / "w", photos, progress=lambda stage, done, _: seen.append(done) if stage == "learners" else None
    )
    assert seen[0] == 90 and resumed.fingerprint == trained(tmp_path / "whole", photos).fingerprint


def write_flight(folder):
    need("rosbags")
    from support.bags import write_bag

    return write_bag(flight(), folder)


@pytest.mark.parametrize("write", [write_brown, write_hpatches, write_flight])
def test_other_kinds_of_data_train(tmp_path, write):
    assert trained(tmp_path / "w", write(tmp_path / "set"), passes=1).training_data == [{"name": "set", "credit": ""}]
    assert precision(tmp_path / "w") > 8


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("methd: beblid", "Did you mean 'method'"),
        ("method: svm", "one of triplet"),
        ("tests: 100", "multiple of 8"),
        ("method: beblid\nwarps: 1", "needs 200000"),
        ("data: [nowhere]", "nowhere does not exist"),
        ("data: []", "lists no `data`"),
        ("base: r.yaml", "loop"),
    ],
)
def test_a_wrong_recipe_is_refused_before_the_long_work(tmp_path, photos, capsys, text, cause):
    (tmp_path / "r.yaml").write_text(text + ("" if "data" in text else f"\ndata: [{photos}]"))
    assert cause in refusal(capsys, "train", tmp_path / "r.yaml", "--out", tmp_path / "w")
    assert [path.name for path in tmp_path.iterdir()] == ["r.yaml"]


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_weights_came_from_their_recipes_and_the_training_sets(data, name):
    recipe, sets = load_recipe(name, {}, data_root=DATA)
    weights = load_weights(name)
    assert weights.recipe == recipe.values() and [entry["name"] for entry in weights.training_data] == [
        s.name for s in sets
    ]
    assert all(
        entry["credit"] and entry["name"].startswith(("photos", "strecha", "middlebury"))
        for entry in weights.training_data
    )
