"""What a release promises. The files in fixtures/ may gain entries, and are never otherwise rewritten."""

import json
import re

import numpy as np
import pytest

import beblid_ros
from beblid_ros import Describer, Places, read_features, read_matches
from beblid_ros.geometry.poses import inverse
from beblid_ros.launching.plans import plan_nodes
from beblid_ros.places.map_file import load_map
from beblid_ros.places.mapper import Mapper
from beblid_ros.settings.places import LoopSettings
from beblid_ros.training.checkpoint import Checkpoint
from beblid_ros.training.recipe import load_recipe
from support import FIXTURES, ROOT, SHIPPED, need, texture
from support.place_scene import Ring, drive, on_ring
from support.surface import surface


def test_the_public_surface_is_the_pinned_one():
    assert surface() == json.loads((FIXTURES / "surface.json").read_text())


def test_stored_weights_open_with_their_fingerprints_and_bits():
    for name, (fingerprint, row) in json.loads((FIXTURES / "stored.json").read_text()).items():
        describer = Describer(FIXTURES / name)
        assert f"{describer.fingerprint:08x}" == fingerprint
        assert np.allclose(describer.compute(texture(), [[100, 90, 40, 30]])[0], row, atol=1e-4)


def test_a_stored_checkpoint_recipe_and_parameter_file_open_whole():
    state, stored = Checkpoint.load(FIXTURES / "run.checkpoint"), json.loads((FIXTURES / "run.checkpoint").read_text())
    assert [[*learner.box, learner.threshold, learner.alpha] for learner in state.learners] == stored["learners"]
    assert stored["recipe"].items() <= state.recipe.values().items()
    recipe, data = load_recipe(str(FIXTURES / "recipe.yaml"), {}, data_root=FIXTURES)
    assert (recipe.method, recipe.tests, recipe.gamma, data[0].credit) == ("beblid", 64, 0.01, "Our own.")
    features, odometry = plan_nodes("odometry", {"params_file": str(FIXTURES / "parameters.yaml")})
    assert (features.parameters, odometry.parameters) == (
        {"max_features": 500, "mode": "stereo"},
        {"base_frame": "body"},
    )


@pytest.mark.parametrize("name", ["places.map", "places-2.map"])
def test_a_stored_map_opens_whole_and_localises(name):
    stored, world, pose = load_map(FIXTURES / name), Ring(count=2500), on_ring(1.1 / 12)
    assert len(stored.graph.edges) == 2 and np.allclose(stored.graph.poses[2], inverse(on_ring(0)) @ on_ring(2 / 12))
    loop = Places.load(FIXTURES / name).find(world.features(pose))
    assert loop.train_stamp_ns == 2 * 10**9 and np.allclose(loop.pose, inverse(on_ring(1 / 12)) @ pose, atol=0.02)
    _, (here,), closer = drive(mapper := Mapper(LoopSettings(), None, stored), world, [pose], None)
    assert mapper.is_localised and np.allclose(closer.trajectory.pose_of(here), inverse(on_ring(0)) @ pose, atol=0.02)


def test_recorded_features_open():
    need("rosbags", "mcap")
    from beblid_ros.formats.bags.bag import Bag, deserialize

    first, _, second, matches = (deserialize(raw) for raw in Bag(FIXTURES / "features.mcap").messages(bool))
    before, after, links = read_features(first), read_features(second), read_matches(matches)
    assert after["descriptor"].shape == (12, 64) and len(links) > 3
    assert np.array_equal(after["id"][links["query"]], before["id"][links["train"]])


def test_everything_public_is_documented():
    from tools.settings_page import page

    assert (ROOT / "docs" / "settings.md").read_text() == page() + "\n", "run `make docs`"
    python, card = (ROOT / "docs" / "python.md").read_text(), (ROOT / "weights" / "README.md").read_text()
    names = [
        name
        for key, members in surface()["python"].items()
        for name in [key, *(members if key == "Frame" or isinstance(members, dict) else [])]
    ]
    assert [name for name in names if name not in python and name != "__init__"] == []
    assert all(f"{Describer(name).fingerprint:08x}" in card for name in SHIPPED)


def test_links_in_the_docs_lead_somewhere():
    for path in (ROOT / "README.md", ROOT / "weights" / "README.md", *(ROOT / "docs").glob("*.md")):
        for name, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text()):
            target = path.parent / name if name else path
            assert target.exists(), f"{path.name}: {name}"
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if section else [""]
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert section in anchors, f"{path.name}: {name}#{section}"


def test_the_version_is_the_same_everywhere():
    assert f"<version>{beblid_ros.__version__}<" in (ROOT / "package.xml").read_text()
    assert f'version="{beblid_ros.__version__}"' in (ROOT / "setup.py").read_text()
