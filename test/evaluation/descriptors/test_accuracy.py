import json

import cv2
import numpy as np
import pytest

from beblid_ros.evaluation.descriptors import metrics, patch_tasks
from beblid_ros.evaluation.descriptors.accuracy import scorer
from beblid_ros.evaluation.peers import PEERS, contender
from beblid_ros.formats.datasets.patch_sets import hpatches_sequences
from support import beblid, need, need_contrib, refusal, texture
from support.patch_sets import write_brown, write_hpatches


def test_verification_scores_by_hand():
    distances, matching = np.r_[np.arange(20), 9.5, 18, 30, 40], np.arange(24) < 20
    # 19 of 20 matches lie at 18 or below, with 2 of the 4 others. The pairs in order are 10 + 18.5 + 20 + 20 of 80.
    assert metrics.verification_scores(distances, matching) == pytest.approx({"fpr95": 50, "auc": 100 * 68.5 / 80})
    assert metrics.verification_scores(np.zeros(24), matching) == {"fpr95": 100, "auc": 50}


def test_average_precisions_by_hand():
    distances, right = np.array([1, 2, 3]), np.array([True, False, True])
    assert metrics.hpatches_precision(distances, right) == pytest.approx(0.5 * 1 + 0.5 * (1 / 2 + 2 / 3) / 2)
    assert metrics.hpatches_precision(distances, right, 4) == pytest.approx(0.25 * 1 + 0.25 * (1 / 2 + 2 / 3) / 2)
    assert metrics.matching_precision(distances, right, 4) == pytest.approx((1 + 2 / 3) / 4)


def test_hpatches_tasks_score_perfect_and_blind_descriptors_as_they_should(tmp_path):
    tasks = patch_tasks.draw_tasks(hpatches_sequences(write_hpatches(tmp_path)))
    assert set(tasks.positives[:, [patch_tasks.VIEW, patch_tasks.OTHER_VIEW]].ravel()) == set(range(5))
    noise = np.random.default_rng(0).integers(0, 256, (6, 150, 32), np.uint8)
    scorers = patch_tasks._verification, patch_tasks._matching, patch_tasks._retrieval
    assert [score(noise[[0] * 6], tasks) for score in scorers] == pytest.approx([1, 1, 1])
    assert [score(noise, tasks) for score in scorers] == pytest.approx([1 / 6, 0, 0.1], abs=0.05)
    assert (tasks.intra[:, 0] // 50 == tasks.intra[:, 2] // 50).all() and (
        tasks.inter[:, 0] // 50 != tasks.inter[:, 2] // 50
    ).all()


def test_hpatches_published_lists_are_read(tmp_path):
    lists = {
        "verif_pos": "i_one,0,3,i_one,2,3\n" * 5,
        "verif_neg_intra": "i_one,0,3,i_one,2,4\n",
        "verif_neg_inter": "i_one,0,3,v_two,2,4\n",
    }
    for name, rows in {**lists, "retr_queries": "v_two,7\n", "retr_distractors": "i_one,1\nv_two,8\n"}.items():
        (tmp_path / f"{name}_split-full.csv").write_text("header\n" + rows)
    sequences = hpatches_sequences(write_hpatches(tmp_path / "set"))
    tasks = patch_tasks.read_tasks(sequences, tmp_path)
    assert tasks.inter.tolist() == [[3, 0, 104, 2]] and tasks.queries.tolist() == [107]
    scores = scorer(tmp_path / "set", task_lists=tmp_path)(contender("triplet-256")).scores
    assert list(scores) == ["verification_map", "matching_map", "retrieval_map"] and min(scores.values()) > 40


def test_every_peer_scores_on_the_brown_layout(tmp_path):
    need_contrib()
    score = scorer(write_brown(tmp_path / "set", 100))
    for name in ("triplet-512", *PEERS):
        assert score(contender(name)).scores["auc"] > 85, name


def test_the_command_scores_hpatches_sequences_and_plots(tmp_path, capsys):
    need("matplotlib")
    (tmp_path / "v_wall").mkdir()
    motion = np.r_[cv2.getRotationMatrix2D((160, 120), 20, 1), [[0, 0, 1]]]
    for number, image in ((1, texture()), (2, cv2.warpPerspective(texture(), motion, (320, 240)))):
        cv2.imwrite(str(tmp_path / "v_wall" / f"{number}.ppm"), np.dstack([image] * 3))
    np.savetxt(tmp_path / "v_wall" / "H_1_2", motion)
    arguments = "evaluate", tmp_path, "--compare", "orb", "--out", tmp_path / "out"
    assert beblid(*arguments) == 0
    scores = json.loads((tmp_path / "out" / "scores.json").read_text())
    assert scores["triplet-512"]["matching_map"] > 50 and scores["orb"]["auc"] > 90
    assert all(cv2.imread(str(tmp_path / "out" / name)).std() > 10 for name in ("roc.png", "pattern.png"))
    assert "exists" in refusal(capsys, *arguments)


def test_shipped_weights_keep_their_scores_on_oxford(data):
    score = scorer(data / "oxford")
    for name, least in (("triplet-512", 51.5), ("triplet-256", 49.0), ("beblid-512", 47.6)):
        assert score(contender(name)).scores["matching_map"] >= least, name
