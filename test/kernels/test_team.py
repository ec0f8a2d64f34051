import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from beblid_ros import set_threads
from beblid_ros.kernels import team
from beblid_ros.kernels.jit import kernel
from beblid_ros.kernels.posting import posted, span
from beblid_ros.kernels.team import run_shared, start_shared, warm_up_team


@kernel
def add(share, sums, terms, failing_part):
    if posted(share):
        return
    if share.part == failing_part:
        raise IndexError
    start, stop = span(share, len(sums))
    for at in range(start, stop):
        sums[at] += terms[0][at] * terms[1]


@pytest.fixture(scope="module", autouse=True)
def _compiled():
    """Or the helpers would still be compiling when the tests end."""
    warm_up_team()


def summed(rounds, parts=7):
    sums = np.zeros(5000)
    for _ in range(rounds):
        run_shared(add, parts, sums, (np.ones(len(sums)), 2.0), -1)
    return set(sums.tolist())


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_each_part_is_done_once_however_many_callers_there_are(threads):
    set_threads(threads)
    with ThreadPoolExecutor(4) as callers:
        assert list(callers.map(summed, [200] * 4, (1, 2, 7, 100))) == [{400}] * 4


def test_a_helper_does_a_started_call_by_itself():
    set_threads(2)
    deadline, helped = time.monotonic() + 30, False
    # A helper that is just leaving misses a call, so there may have to be several.
    while not helped and time.monotonic() < deadline:
        sums = np.zeros(5000)
        finish = start_shared(add, 3, sums, (np.ones(5000), 1.0), -1)
        time.sleep(0.02)
        helped = sums.all()
        finish()
    assert helped and (sums == 1).all()


def test_started_calls_keep_their_arguments_and_may_outnumber_the_board():
    set_threads(3)
    sums = np.zeros((40, 5000))
    for finish in [start_shared(add, 3, row, (np.full(5000, 3.0), 2.0), -1) for row in sums]:
        finish()
    assert (sums == 6).all()


def test_a_part_that_raises_is_reported_and_the_next_call_works():
    set_threads(2)
    with pytest.raises(RuntimeError, match="add"):
        run_shared(add, 4, np.zeros(8), (np.ones(8), 1.0), 3)
    assert summed(20) == {40}


def test_a_call_that_is_dropped_or_refused_leaves_the_board():
    set_threads(2)
    sums, free = np.zeros(5000), len(team._team.urgent + team._team.patient)
    start_shared(add, 3, sums, (np.ones(5000), 1.0), -1)
    for call in (run_shared, start_shared):
        with pytest.raises(TypeError):
            call(add, 3, sums)
    assert len(team._team.urgent + team._team.patient) >= free and (sums == 1).all()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_has_a_team_of_its_own():
    set_threads(2)
    sums = np.zeros(5000)
    finish = start_shared(add, 3, sums, (np.ones(5000), 1.0), -1)
    if not (child := os.fork()):
        finish()
        os._exit(summed(20) != {40} or not sums.all())
    assert os.waitpid(child, 0)[1] == 0
