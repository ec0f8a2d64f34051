import pytest

from beblid_ros import BeblidError
from beblid_ros.formats.inputs import open_recording
from support import need

need("rosbags", "mcap")


def test_what_is_no_input_says_so(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "zero.mcap").touch()
    for name, cause in (
        ("nothing", "does not exist"),
        ("notes.txt", "is not a bag"),
        (".", "is not a bag"),
        ("sub", "zero.mcap: it is empty"),
    ):
        with pytest.raises(BeblidError, match=cause):
            open_recording(tmp_path / name)
