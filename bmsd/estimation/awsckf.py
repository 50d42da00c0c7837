"""The adaptive weighted square-root cubature Kalman filter, for a scalar measurement.

After Takyi-Aninakwa et al. (2023), eq. 7-20. docs/estimator.md lists the departures from the paper.
"""

from collections import deque
from collections.abc import Callable, Sequence
from math import sqrt

import numpy as np

from bmsd.estimation.model import Floats

MAX_GAMMA = 4.0
WINDOW = 5


class Awsckf:
    """Holds the mean and a triangular square root of the covariance, which so can never turn indefinite.

    Process and measurement functions are given all 2n cubature points at once, one in each column.
    """

    def __init__(self, mean: Sequence[float], sigmas: Sequence[float], *, adaptive: bool = True) -> None:
        n = self._n = len(mean)
        self._adaptive = adaptive
        self._errors: deque[float] = deque(maxlen=WINDOW)
        # The root and the mean side by side, so that one product gives the cubature points.
        self._moments = np.column_stack([np.diag(sigmas), mean]).astype(float)
        self.root = self._moments[:, :n]
        self.mean = self._moments[:, n]
        self._to_points = np.vstack([sqrt(n) * np.hstack([np.eye(n), -np.eye(n)]), np.ones(2 * n)])
        self._average = np.full(2 * n, 1 / (2 * n))
        self._centre = (np.eye(2 * n) - self._average) / sqrt(2 * n)
        # Rows to triangularise: the centred points, the noise floor, and the adapted noise.
        self._stack = np.zeros((3 * n + 1, n))
        self._noise_floor = self._stack.reshape(-1)[2 * n * n : 3 * n * n : n + 1]
        self._lower = np.tri(n)
        self.gamma = 1.0

    def variance(self, index: int) -> float:
        row = self.root[index]
        return float(row.dot(row))

    def predict(self, process: Callable[[Floats], Floats], noise_sigmas: Sequence[float]) -> None:
        """The time update (eq. 8-13). `noise_sigmas` is the floor under the adapted process noise."""
        n = self._n
        points = process(self._moments.dot(self._to_points))
        self.mean[:] = points.dot(self._average)
        self._centre.dot(points.T, out=self._stack[: 2 * n])
        self._noise_floor[:] = noise_sigmas
        self._triangularise(self._stack)
        self._stack[-1] = 0.0

    def update(self, measured: float, measure: Callable[[Floats], Floats], noise_variance: float) -> None:
        """The measurement update (eq. 14-20). `noise_variance` is the floor under the adapted one."""
        n = self._n
        values: list[float] = measure(self._moments.dot(self._to_points)).tolist()
        expected = sum(values) / (2 * n)
        spread = sum([(value - expected) ** 2 for value in values]) / (2 * n)
        # The cross-covariance of eq. 17 is the root times these differences of opposite points.
        scale = 0.5 / sqrt(n)
        slopes = [(values[j] - values[n + j]) * scale for j in range(n)]
        error = measured - expected

        bias_variance = 0.0
        if self._adaptive:
            noise_variance, bias_variance = self._adapt(error, spread, noise_variance)
        total = spread + noise_variance
        share = spread / total
        # The share of the error that gamma updates in a row would remove, against that of one.
        weight = (1 - (1 - share) ** self.gamma) / share if self.gamma > 1 and share > 1e-9 else 1.0
        weight = min(weight, 1.9)  # at 2 the update would no longer reduce the covariance

        if bias_variance:
            self._stack[-1] = self.root.dot(slopes) * (sqrt(bias_variance) / total)
        self._correct(slopes, error * weight / total, total / (weight * (2 - weight)))

    def widen(self, index: int, sigma: float) -> None:
        """Add independent uncertainty to one state."""
        extra = np.zeros(self._n)
        extra[index] = sigma
        self._triangularise(np.vstack([self.root.T, extra]))

    def replace(self, index: int, value: float, sigma: float) -> None:
        """Forget one state, and start it again independent of the others."""
        self.mean[index] = value
        self.root[index] = 0.0
        self.widen(index, sigma)

    def copy_from(self, other: "Awsckf") -> None:
        self._moments[:] = other._moments
        self._errors.clear()

    def _adapt(self, error: float, spread: float, noise_variance: float) -> tuple[float, float]:
        """Split the window's errors into scatter, which is noise, and bias, which is a wrong state."""
        errors = self._errors
        errors.append(error)
        bias = sum(errors) / len(errors)
        scatter = sum([e * e for e in errors]) / len(errors) - bias * bias
        noise_variance = max(noise_variance, scatter)
        explained = spread + noise_variance
        excess = max(0.0, bias * bias - explained) if len(errors) == WINDOW else 0.0
        self.gamma = min(MAX_GAMMA, sqrt(1 + excess / explained))
        return noise_variance, excess

    def _correct(self, slopes: list[float], step: float, total: float) -> None:
        """Move the mean by root @ slopes * step, and take root @ slopes, squared over total, off the covariance.

        That is eq. 19 for the gain applied. A rank-one downdate of a triangular root needs no second QR.
        """
        n = self._n
        mix = [0.0] * ((n + 1) * (n + 1))
        for j, slope in enumerate(slopes):
            rest = max(total - slope * slope, 1e-12 * total)
            mix[j * (n + 2)] = sqrt(rest / total)
            factor = -slope / sqrt(total * rest)
            for i in range(j + 1, n):
                mix[i * (n + 1) + j] = factor * slopes[i]
            mix[j * (n + 1) + n] = slope * step
            total = rest
        mix[-1] = 1.0
        self._moments[:] = self._moments.dot(np.array(mix).reshape(n + 1, n + 1))

    def _triangularise(self, rows: Floats) -> None:
        # The raw mode holds R, transposed, in its lower triangle, and takes half the time of mode "r".
        packed, _ = np.linalg.qr(rows, mode="raw")
        np.multiply(packed[:, : self._n], self._lower, out=self.root)
