"""The flight pose of the real odometry, on a vehicle that circles among points."""

import dataclasses
from functools import cache

import numpy as np
import pytest

from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.geometry.poses import from_motion, inverse, lengths
from beblid_ros.odometry.flight import LINKS, FlightPose
from beblid_ros.odometry.mounting import Mounting
from beblid_ros.odometry.odometry import Odometry
from support.vehicle import FPS, base_at, features_of, stamp_at

DARK = range(40, 70)
# The controller's frame is not ours, and it reckons wrongly by this much while it is blind.
WORLD, SLIP = from_motion(np.array([5, -2, 1, 0, 0, 1.0])), from_motion(np.array([0.3, 0.2, 0, 0, 0, 0]))


@cache
def bodies(dark=DARK, frames=320, makes_up=True):
    odometry, mounting, found = Odometry(), Mounting(), []
    for number, records in enumerate(features_of(frames, dark)):
        if not makes_up and number >= dark.stop:
            records["descriptor"] = ~records["descriptor"]
        found.append(mounting.of_base(odometry.update(records, stamp_at(number)), BODY_FROM_OPTICAL))
    return found


def controller_at(number):
    return WORLD @ (SLIP if number >= DARK.start + 5 else np.eye(4)) @ base_at(number)


def fly(link, given, hears=True, variance=0.02, resets=0):
    flight, sent = FlightPose(LINKS[link], resets), {}
    for number, body in enumerate(given):
        if hears:
            flight.note_controller(
                stamp_at(number) - 10**6, controller_at(number - 0.001 * FPS), variance * (link == "px4")
            )
        if pose := flight.take_frame(body):
            sent[number] = pose if flight.has_position else None
    return sent


def unexplained_speeds(sent):
    """Return how fast the pose has moved otherwise than the truth, over each second without a reset."""
    pairs = [(n, n + FPS) for n in sent if n + FPS in sent and sent[n].resets == sent[n + FPS].resets]
    ways = [(inverse(sent[a].pose) @ sent[b].pose, inverse(base_at(a)) @ base_at(b)) for a, b in pairs]
    return [lengths(inverse(true) @ ours)[0] for ours, true in ways]


@pytest.mark.parametrize("link", LINKS)
def test_it_is_silent_in_the_dark_and_a_loss_that_is_made_up_is_no_motion(link):
    sent, odom = fly(link, bodies(), hears=link != "none"), dict(list(enumerate(bodies()))[DARK.stop + 5 :])
    assert set(range(3, DARK.start)) | set(range(DARK.stop + 7, 320)) <= sent.keys()
    assert not sent.keys() & set(DARK)
    assert max(unexplained_speeds(sent)) < 0.07 and max(unexplained_speeds(odom)) > 0.15


@pytest.mark.parametrize("link", ["px4", "mavros"])
def test_it_starts_and_comes_back_where_the_controller_takes_itself_to_be(link):
    sent = fly(link, bodies(makes_up=False))
    first, back = min(sent), min(number for number in sent if number > DARK.start)
    for number in (first, back, 319):
        assert np.allclose(sent[number].pose, controller_at(number), atol=0.02)
    assert (sent[first].resets, sent[back].resets, sent[319].resets) == (1, 2, 2)
    assert sent[319].covariance[0, 0] < 0.1 < bodies(makes_up=False)[319].covariance[0, 0]


def test_px4_gets_its_first_frame_back_by_a_reset_and_mavros_never_jumps():
    px4, mavros = fly("px4", bodies()), fly("mavros", bodies())
    assert np.allclose(px4[319].pose, WORLD @ base_at(319), atol=0.05) and px4[319].resets == 3
    assert np.allclose(mavros[319].pose, controller_at(319), atol=0.08) and mavros[319].resets == 2


def test_px4_gets_no_position_that_is_only_its_own_guess_until_the_map_has_made_up_the_loss():
    lost, found = (fly("px4", bodies(makes_up=makes_up), variance=0.5) for makes_up in (False, True))
    assert lost[DARK.start - 1] and not any(lost[number] for number in range(DARK.stop + 7, 320))
    assert found[DARK.stop + 7] is None and np.allclose(found[319].pose, WORLD @ base_at(319), atol=0.1)
    restarted = fly("px4", bodies(), variance=0.5, resets=1)
    assert len(restarted) > 250 and not any(restarted.values())


def test_without_the_controllers_pose_px4_gets_nothing_and_mavros_ten_seconds_of_silence():
    assert fly("px4", bodies(), hears=False) == {}
    sent = fly("mavros", bodies(range(220, 250), 440), hears=False)
    assert min(sent) > 10 * FPS and min(number for number in sent if number > 220) > 220 + 10 * FPS


def test_a_dropped_frame_or_two_change_nothing():
    sent = fly("px4", bodies(range(40, 42), 60))
    assert set(range(44, 60)) <= sent.keys() and sent[59].resets == 1


def test_an_imu_carries_the_pose_only_for_a_moment_and_a_clock_that_goes_back_is_a_reset():
    flight, given = FlightPose(LINKS["none"]), bodies()[:30]
    last = [flight.take_frame(body) for body in given][-1]
    soon, late = (dataclasses.replace(given[-1], stamp_ns=last.stamp_ns + ns) for ns in (10**8, 3 * 10**8))
    assert flight.take_prediction(soon) and not flight.take_prediction(late)
    again = [flight.take_frame(body) for body in given[5:]]
    assert not any(again[: FPS // 2]) and again[-1].resets == last.resets + 1
    assert not flight.take_frame(bodies()[30], is_trusted=False) and not flight.take_prediction(soon)
