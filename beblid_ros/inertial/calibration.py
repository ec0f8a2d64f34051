"""What is believed of the IMU beside its motion. It outlasts a filter."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.geometry.imu import Imu
from beblid_ros.inertial.samples import ImuSamples
from beblid_ros.kernels.inertial import tuning
from beblid_ros.kernels.inertial.layouts import ERROR


@dataclasses.dataclass
class Calibration:
    """`camera` is the camera's pose in the IMU. `covariance` has the rows of `ERROR` from `gyro_bias` to `clones`."""

    camera: np.ndarray
    is_mounted: bool
    offset: float
    covariance: np.ndarray
    biases: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(6))
    readout: float = 0.0

    @staticmethod
    def stated(camera: np.ndarray | None, offset: float) -> Calibration:
        lever_arm = tuning.UNKNOWN_LEVER_ARM if camera is None else tuning.LEVER_ARM
        sigmas = np.repeat([tuning.GYRO_BIAS, tuning.ACCEL_BIAS, lever_arm, tuning.MOUNTING], 3)
        covariance = np.diag([*sigmas, tuning.OFFSET, tuning.READOUT]) ** 2
        return Calibration(np.eye(4) if camera is None else camera.copy(), camera is not None, offset, covariance)

    def copy(self) -> Calibration:
        arrays = {name: getattr(self, name).copy() for name in ("camera", "covariance", "biases")}
        return dataclasses.replace(self, **arrays)

    def state_covariance(self, start: int, block: np.ndarray) -> None:
        """Replace what is known of one part, which begins at `start` in `ERROR`."""
        part = slice(start - ERROR.gyro_bias, start - ERROR.gyro_bias + len(block))
        self.covariance[part] = self.covariance[:, part] = 0
        self.covariance[part, part] = block


class Noise:
    """The densities of the gyroscope and the accelerometer: a learnt gain on what they show, and at least the stated.

    Their `scatter` follows the rotors at once, and errors of scale and alignment grow with the motion. How much of
    either lasts through an integration is not known, so the gain is nudged until corrections are as large as expected.
    """

    def __init__(self, imu: Imu) -> None:
        self._floors = np.maximum([imu.gyro_noise, imu.accel_noise], 1e-6)
        self._walks = np.maximum([imu.gyro_walk, imu.accel_walk], tuning.LEAST_WALKS)
        self.densities = np.concatenate([self._floors, self._walks])
        self.scatter = self._shown = self._floors
        self.lately_aliased = self._heard_at = 0.0
        self.forget()

    def forget(self) -> None:
        self.gains = np.array(tuning.FIRST_GAINS)

    def hear(self, samples: ImuSamples, start: float, end: float) -> None:
        self.scatter = np.maximum(samples.scatter(start, end), self._floors)
        self._shown = np.hypot(self.scatter, samples.activity(start, end) * tuning.OF_ACTIVITY)
        self.densities[:2] = np.maximum(self.gains * self._shown, self._floors)
        self.densities[1] = max(self.densities[1], aliased := self._aliased(samples, end))
        share, self._heard_at = min(abs(end - self._heard_at), tuning.ALIAS_SECONDS) / tuning.ALIAS_MEMORY, end
        self.lately_aliased += share * (aliased - self.lately_aliased)

    def _aliased(self, samples: ImuSamples, end: float) -> float:
        """Return the density of vibration that passes for slow acceleration, because it is sampled too seldom.

        It does not cancel in a mean, as other vibration does. The gain would learn it only after the scale is spoilt.
        """
        span, (harmless, worst) = (end - tuning.ALIAS_SECONDS, end), tuning.ALIAS_RATIOS
        fine = float(samples.scatter(*span)[1])
        # A shock that is over is no vibration.
        lasting = min(fine, 2 * float(self.scatter[1]))
        if (vibration := lasting - tuning.VIBRATION_FLOORS * float(self._floors[1])) <= 0:
            return 0.0
        ratio = float(samples.scatter(*span, tuning.MEAN_SECONDS)[1]) / fine
        return tuning.ALIAS_GAIN * vibration * min(max((ratio - harmless) / (worst - harmless), 0.0), 1.0)

    def learn(self, ratios: np.ndarray) -> None:
        """Take each sensor's squared correction over its expected value."""
        gains, (least, most) = self.gains * np.exp(tuning.GAIN_RATE * np.minimum(ratios - 1, 3)), tuning.GAINS
        # Below the floor a gain has no effect, so nothing would bring it back.
        self.gains = np.minimum(np.maximum(gains, np.minimum(self._floors / self._shown, self.gains).clip(least)), most)
