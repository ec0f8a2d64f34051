import numpy as np
import pytest

from beblid_ros import BeblidError
from beblid_ros.formats.trajectories import read_trajectory, tum_row
from beblid_ros.geometry.poses import from_motion
from support.saves import SAVES

POSES = [from_motion(np.array([n, 1e-5, -2, 0.1 * n, 0.2, 3.0])) for n in range(3)]

TUM = "".join(tum_row(1_305_031_102_175_304_001 + n * 10**8, pose) + "\n" for n, pose in enumerate(POSES))

TABLES = {
    **SAVES,
    "commas": lambda text: ("time,x,y,z,qx,qy,qz,qw\n" + text.replace(" ", ", ")).encode(),
    "decimal commas": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
    "exponents": lambda text: text.replace("0.000010000", "1e-5").encode(),
}


@pytest.mark.parametrize("save", TABLES)
def test_ground_truth_reads_the_same_however_it_was_saved(tmp_path, save):
    (tmp_path / "t").write_bytes(TABLES[save](TUM))
    truth = read_trajectory(tmp_path / "t")
    assert truth.stamps_ns[0] == 1_305_031_102_175_304_001 and np.allclose(truth.poses, POSES, atol=1e-8)


def test_ground_truth_interpolates_but_not_across_gaps(tmp_path):
    (tmp_path / "t").write_text("1 0 0 0 0 0 0 1\n1.2 2 0 0 0 0 0 1\n9 0 0 0 0 0 0 1\n")
    truth = read_trajectory(tmp_path / "t")
    assert (
        truth.at(1_050_000_000, 0)[0, 3] == pytest.approx(0.5)
        and truth.at(5 * 10**9, 0) is None
        and truth.at(0, 0) is None
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 3\n", "3 columns"),
        (TUM + "5 1 2\n", "line 4"),
        ("1 0 0 0 0 0 0 7\n", "no rotation"),
        ("# x\n", "no poses"),
    ],
)
def test_wrong_ground_truth_names_its_cause(tmp_path, text, cause):
    (tmp_path / "t").write_text(text)
    with pytest.raises(BeblidError, match=cause):
        read_trajectory(tmp_path / "t")
