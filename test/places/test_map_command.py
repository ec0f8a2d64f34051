import cv2
import numpy as np

from beblid_ros import Places
from beblid_ros.cli.main import main
from beblid_ros.formats.trajectories import read_trajectory
from support import FIXTURES


def test_a_map_is_described_drawn_and_exported(tmp_path, capsys):
    arguments = ["map", str(FIXTURES / "places.map"), "--out", str(tmp_path)]
    assert main(arguments) == 0
    said, places = capsys.readouterr().out, Places.load(FIXTURES / "places.map")
    assert "version 1" in said and "3, of which 3 are joined" in said and "2 from odometry" in said
    assert np.allclose(read_trajectory(tmp_path / "poses.tum").poses, places.poses()[1], atol=1e-6)
    header, body = (tmp_path / "landmarks.ply").read_bytes().split(b"end_header\n")
    assert f"element vertex {len(places.landmarks())}\n" in header.decode()
    assert np.allclose(np.frombuffer(body, "<f4").reshape(-1, 3), places.landmarks(), atol=1e-4)
    assert (tmp_path / "graph.g2o").read_text().count("EDGE_SE3:QUAT") == 2
    assert np.count_nonzero(cv2.imread(str(tmp_path / "map.png"), 0)[60:-60] < 250) > 2000
    assert main(arguments) == 1 and "--overwrite" in capsys.readouterr().err
    assert main([*arguments, "--overwrite"]) == 0


def test_an_empty_map_and_another_file_are_named(tmp_path, capsys):
    Places().save(tmp_path / "empty")
    assert main(["map", str(tmp_path / "empty")]) == 0
    assert main(["map", str(tmp_path / "empty"), "--out", str(tmp_path)]) == 1
    assert main(["map", str(FIXTURES / "recipe.yaml")]) == 1
    errors = capsys.readouterr().err
    assert "has no places" in errors and "is not a map of places" in errors
