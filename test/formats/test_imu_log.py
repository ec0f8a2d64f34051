import pytest

from beblid_ros.errors import FileError
from beblid_ros.formats.imu_log import read_imu_table


def test_times_with_separators_of_thousands_are_refused(tmp_path):
    def table(separator):
        rows = (f"{1403636584563555000 + 5_000_000 * row:{separator}},0.1,0.2,0.3,0,0,9.8\n" for row in range(5))
        (path := tmp_path / "data.csv").write_text("".join(rows))
        return path

    assert read_imu_table(table(""), []).stamps_ns[1] == 1403636584568555000
    with pytest.raises(FileError, match="separators of thousands"):
        read_imu_table(table(","), [])
