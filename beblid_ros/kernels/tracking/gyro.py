"""A gyroscope's angles over time. A row of `angles` is a time in seconds and the three sums so far."""

from __future__ import annotations

from numpy import ndarray

from beblid_ros.kernels.jit import kernel


@kernel
def integrate(angles: ndarray, count: int, since: float, samples: ndarray) -> int:
    """Drop the first `count` rows' older ones, add the samples, and return the new count.

    A sample starts with a stamp in nanoseconds and three rates. `angles` must be longer than `samples`.
    """
    first = max(count + len(samples) - len(angles), 0)
    while first < count and angles[first, 0] <= since:
        first += 1
    count -= first
    for row in range(count):
        for column in range(4):
            angles[row, column] = angles[first + row, column]
    for row in range(len(samples)):
        time, last = samples[row, 0] / 1e9, max(count - 1, 0)
        seconds = time - angles[last, 0] if count else 1.0
        if seconds > 0:
            for axis in range(1, 4):
                angles[count, axis] = (angles[last, axis] if count else 0.0) + (seconds < 1) * seconds * samples[
                    row, axis
                ]
            angles[count, 0], count = time, count + 1
    return count


@kernel
def add_angles(angles: ndarray, time: float, offsets: ndarray, weight: float, sums: ndarray) -> None:
    """Add the weighted angles at a time plus each of the rising `offsets` to a row of `sums`. This needs four rows.

    Beyond the samples, the last rate holds.
    """
    after = 1
    for row in range(len(offsets)):
        at = max(time + offsets[row], angles[0, 0])
        while after < len(angles) - 1 and angles[after, 0] < at:
            after += 1
        before = after - 3 if at > angles[after, 0] else after - 1
        share = (at - angles[after, 0]) / (angles[after, 0] - angles[before, 0])
        for axis in range(1, 4):
            sums[row, axis - 1] += weight * (angles[after, axis] + share * (angles[after, axis] - angles[before, axis]))
