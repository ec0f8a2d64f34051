import pytest

from beblid_ros.launching.boards import board_defaults, board_profiles, parse_cores
from beblid_ros.settings.nodes import FeatureNodeSettings

ARM, PC = "processor\t: 0\nCPU part\t: 0xd0b\n", "processor\t: 0\nmodel name\t: AMD EPYC\n"


def test_the_profiles_are_valid():
    assert set(board_profiles()) == {"raspberry_pi_4", "raspberry_pi_5", "jetson_orin_nano", "rk3588", "qrb5165"}
    for name in board_profiles():
        settings = FeatureNodeSettings.parse(board_defaults(name))
        assert not settings.threads and len(parse_cores(settings.cores)) > 1 and settings.budget_ms > 0
    assert parse_cores("0, 4-6") == {0, 4, 5, 6}


@pytest.mark.parametrize(
    ("device_tree", "processors", "board", "warning"),
    [
        ("raspberrypi,5-model-b brcm,bcm2712", ARM, "raspberry_pi_5", ""),
        ("nvidia,p3768-0000+p3767-0005-super nvidia,p3767-0005 nvidia,tegra234", ARM, "jetson_orin_nano", ""),
        ("nvidia,p3737-0000+p3701-0000 nvidia,p3701-0000 nvidia,tegra234", ARM, "none", "none is for nvidia,p3737"),
        (None, ARM + "Model\t\t: Raspberry Pi 4 Model B Rev 1.4\n", "raspberry_pi_4", ""),
        (None, ARM, "none", "the device tree is hidden"),
        (None, PC, "none", ""),
    ],
)
def test_auto_finds_the_board_or_says_why_not(tmp_path, capsys, device_tree, processors, board, warning):
    if device_tree:
        (tmp_path / "tree").write_text(device_tree.replace(" ", "\0") + "\0")
    (tmp_path / "cpuinfo").write_text(processors)
    assert board_defaults("auto", tmp_path / "tree", tmp_path / "cpuinfo") == board_defaults(board)
    said = capsys.readouterr().err
    assert warning in said and bool(warning) == bool(said)
