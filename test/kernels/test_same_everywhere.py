"""The pinned digests came from x86 with AVX-512. `make test-arm` runs this file as aarch64 too."""

import json
import os
import platform
import re

import pytest

from beblid_ros.kernels import pyramid
from beblid_ros.kernels.description import patches
from beblid_ros.kernels.detection import scan
from beblid_ros.kernels.matching import hamming
from beblid_ros.kernels.tracking import follow
from support import FIXTURES
from support.digests import digests


def test_results_equal_the_pinned_ones():
    assert digests() == json.loads((FIXTURES / "digests.json").read_text())


@pytest.mark.skipif(platform.machine() != "aarch64" or "BEBLID_TEST_COLD" not in os.environ, reason="for make test-arm")
def test_hot_loops_are_neon():
    """Needs a cold cache, which keeps no assembly."""
    digests()
    expected = {
        pyramid.shrink: {r"tbl\s+v\d+\.16b": 4, r"(mla|umlal2?|mul)\s+v\d+\.8h": 8},
        scan.scan_levels: {r"umin\s+v\d+\.16b": 40, r"umax\s+v\d+\.16b": 40, r"uqsub\s+v\d+\.16b": 2},
        patches.describe: {r"ld1\s+\{ v\d+\.s \}": 16, r"cm(ge|gt)\s+v\d+\.8h": 8, r"(add|sub)\s+v\d+\.8h": 60},
        follow.follow: {r"(smull2?|smlal2?)\s+v\d+\.4s": 40, r"(mul|mla)\s+v\d+\.8h": 12},
        hamming.search: {r"cnt\s+v\d+\.16b": 32, r"eor\s+v\d+\.16b": 64, r"umin\s+v\d+\.4s": 12},
    }
    for kernel, instructions in expected.items():
        assembly = kernel.inspect_asm(kernel.signatures[0])
        for pattern, least in instructions.items():
            assert len(re.findall(pattern, assembly)) >= least, f"{kernel.__name__}: {pattern}"
