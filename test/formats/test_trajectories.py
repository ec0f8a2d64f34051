import numpy as np
import pytest

from beblid_ros import BeblidError
from beblid_ros.formats.trajectories import in_other_order, read_trajectory, tum_row
from beblid_ros.geometry.poses import from_motion, to_quaternion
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


def rows(layout, separator=" ", stamp=lambda ns: f"{ns / 1e9:.6f}"):
    """`layout` turns a pose's position, its x, y, z, w and its matrix into the cells after the time."""
    cells = [
        [stamp(1_403_636_579 * 10**9 + n * 10**8), *layout(p[:3, 3], to_quaternion(p), p)] for n, p in enumerate(POSES)
    ]
    return "".join(separator.join(map(str, row)) + "\n" for row in cells)


def w_last(position, xyzw, _):
    return [*position, *xyzw]


def w_first(position, xyzw, _):
    return [*position, *np.roll(xyzw, 1)]


SYSTEMS = {
    "ORB-SLAM3": (rows(w_last, stamp=lambda ns: f"{ns}.000000"), "xyzw"),
    "VINS's loops": (rows(lambda *pose: [*w_first(*pose), ""], ",", str), "wxyz"),
    "VINS": (rows(lambda *pose: [*w_first(*pose), 1, 2, 3, ""], ",", str), ""),
    "OpenVINS": (rows(lambda *pose: [*w_last(*pose), *[0.1] * 12]), ""),
    "TUM-VI": (
        "#timestamp [ns], p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z []\n"
        + rows(w_first, ",", str),
        "",
    ),
    "seconds, w first": ("# time x y z qw qx qy qz\n" + rows(w_first), ""),
    "nanoseconds, w last": ("t,px,py,pz,qx,qy,qz,qw\n" + rows(w_last, ",", str), ""),
    "from a spreadsheet": (rows(w_first, ";", str), "wxyz"),
    "microseconds": (rows(w_last, stamp=lambda ns: ns // 1000), "xyzw"),
    "timed matrices": (rows(lambda *pose: pose[2][:3].ravel()), ""),
    "rostopic": (
        "%time,field.header.stamp,field.header.frame_id,"
        + ",".join(
            f"field.pose.{part}.{axis}"
            for part, axes in (("position", "xyz"), ("orientation", "xyzw"))
            for axis in axes
        )
        + "\n"
        + rows(w_last, ",", lambda ns: f"{ns + 999},{ns},map"),
        "",
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_trajectories_as_systems_save_them_and_no_silent_guess(tmp_path, system):
    text, guess = SYSTEMS[system]
    (tmp_path / "t").write_text(text)
    truth = read_trajectory(tmp_path / "t")
    assert np.allclose(truth.poses, POSES) and truth.stamps_ns[1] == 1_403_636_579_100_000_000
    assert [f"order {guess}" in note for note in truth.notes] == [True] * bool(guess)


def test_the_order_that_the_user_gives_wins(tmp_path):
    (tmp_path / "t").write_text(rows(w_first))
    truth, misread = read_trajectory(tmp_path / "t", "wxyz"), read_trajectory(tmp_path / "t")
    assert np.allclose(truth.poses, POSES) and not truth.notes and not truth.assumed_order
    assert np.allclose(in_other_order(misread.poses, misread.assumed_order), POSES)


def test_a_simulators_nanoseconds_start_at_zero(tmp_path):
    (tmp_path / "t").write_text(rows(w_last, stamp=lambda ns: ns % 10**9))
    assert read_trajectory(tmp_path / "t").stamps_ns.tolist() == [0, 10**8, 2 * 10**8]


@pytest.mark.parametrize(
    "dropout",
    ["{t} nan nan nan nan nan nan nan", "{t},,,,,,,", "{t} 0 0 0 0 0 0 0", "{t};NA;NA;NA;NA;NA;NA;NA", "{t} #N/A #N/A"],
)
def test_a_dropout_is_a_gap_unless_it_is_brief(tmp_path, dropout):
    missing = {0, 5, *range(10, 30)}
    lines = [(dropout if n in missing else "{t} {t} 0 0 0 0 0 1").format(t=1 + n / 100) for n in range(40)]
    (tmp_path / "t").write_text("# time x y z qx qy qz qw\n" + "\n".join(lines))
    truth = read_trajectory(tmp_path / "t")
    found = [truth.at(10**9 + n * 10**7, 0) for n in range(40)]
    assert {n for n, pose in enumerate(found) if pose is None} == missing - {5}
    assert found[5][0, 3] == pytest.approx(1.05) and "22 of 40 rows, the first at line 2" in truth.notes[0]


@pytest.mark.parametrize("cell", ["NaN", "#N/A", "#DIV/0!"])
@pytest.mark.parametrize("row", ["{} 0 0 0 0 0 1", "1 0 0 {} 0 1 0 0 0 0 1 0"])
def test_a_dropout_without_a_time_keeps_its_frames_place(tmp_path, row, cell):
    gap = " ".join([cell] * len(row.split()))
    (tmp_path / "t").write_text("\n".join([gap, row.format(1), gap, row.format(3)]))
    truth = read_trajectory(tmp_path / "t")
    assert [truth.at(0, n) is None or truth.at(0, n)[0, 3] for n in range(4)] == [True, 1, True, 3]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({0: "1 0 0 0 0 0 0"}, "line 1 has 7 columns, not 8"),
        ({2: "3 0 0 0 0 x 0 1", 4: "5 y 0 0 0 0 0 1"}, "line 3: .*'x'"),
        ({0: "about 0 0 0 0 0 0 1"}, "line 1: .*'about'"),
        (dict.fromkeys(range(5), "1403636579.5 0 0 0 0 0 1"), "a time with a pose takes 8"),
        ({1: "2" + " nan" * 7, 3: "4 0 0 0 0 0 0 2"}, "line 4 holds no rotation"),
        (dict.fromkeys(range(5), "1" + " nan" * 7), "each of its 5 rows"),
    ],
)
def test_a_refusal_names_the_first_line_that_is_wrong(tmp_path, wrong, cause):
    (tmp_path / "t").write_text("\n".join(wrong.get(n, f"{n + 1} 1 0 0 0 0 0 1") for n in range(5)))
    with pytest.raises(BeblidError, match=cause):
        read_trajectory(tmp_path / "t")
