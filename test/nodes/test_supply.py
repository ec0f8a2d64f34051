from beblid_ros.nodes.common.supply import Supply


def fed(periods, **options):
    now = [0.0]
    supply = Supply(clock=lambda: now[0], **options)
    for period in periods:
        now[0] += period
        supply.note(round(now[0] * 1e9))
    return supply, now


def test_silence_is_judged_by_the_usual_period():
    for period, quiet, starved in ((0.03, 0.9, 1.1), (1.0, 2.9, 3.1)):
        supply, now = fed([period] * 9)
        now[0] += quiet
        assert not supply.silence
        now[0] += starved - quiet
        assert round(supply.silence, 1) == starved


def test_a_trickle_is_named_and_a_few_dropped_frames_are_not():
    assert fed([0.05] * 20 + [0.4] * 3)[0].shortage == "2.5 frames a second come, where 20 did"
    assert not fed([0.05] * 20 + [0.1, 0.5, 0.1, 0.15, 0.05])[0].shortage
    assert "only 2.0 frames" in fed([0.5] * 9, slowest_hz=2.5)[0].shortage
