import os
import stat

import pytest

from beblid_ros.files import remove_partial_files, replacing, write_atomically


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_mode(tmp_path, mode):
    (path := tmp_path / "file").write_text("old")
    path.chmod(mode)
    write_atomically(path, "new")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", mode)


def test_a_write_removes_what_killed_writers_left_and_nothing_else(tmp_path):
    others = [".a.map.notes.partial", ".axmap.7.partial", "a.map.7.partial"]
    for name in (".a.map.7.partial", *others):
        (tmp_path / name).write_text("half")
    with replacing(tmp_path / "a.map") as file:
        file.write(b"whole")
        remove_partial_files(tmp_path / "a.map")
    assert sorted(os.listdir(tmp_path)) == sorted([*others, "a.map"]) and (tmp_path / "a.map").read_text() == "whole"
