from beblid_ros.tracking.load import Load


def test_helpers_join_under_load_and_stay_until_they_are_clearly_not_needed():
    load, clock, helped = Load(), 100.0, []
    for busy_share in (0.1, 0.5, 0.9, 0.5, 0.1):
        for _ in range(40):
            clock += 0.05
            load.note(clock - 0.05 * busy_share, clock)
        helped.append(load.needs_help)
    assert helped == [False, False, True, True, False]


def test_one_slow_frame_calls_no_helper():
    load = Load()
    load.note(100.0, 100.001)
    load.note(100.001, 105.0)
    assert not load.needs_help
