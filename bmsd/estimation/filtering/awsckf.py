"""The adaptive weighted square-root cubature Kalman filter, for four states and a scalar measurement.

After Takyi-Aninakwa et al. (2023), eq. 7-20. docs/estimator.md lists the departures from the paper.
The algebra is written out on floats: at this size numpy's calls cost six times the arithmetic.
"""

from collections import deque
from collections.abc import Callable
from math import hypot, sqrt

Vector = tuple[float, float, float, float]
# A lower triangle, by rows: s00, s10, s11, s20, s21, s22, s30, s31, s32, s33.
Root = tuple[float, ...]
Function = Callable[[float, float, float, float], float]

MAX_GAMMA = 4.0
WINDOW = 5
_MAX_WEIGHT = 1.9  # at 2 an update would no longer reduce the covariance
_ROWS = (slice(0, 1), slice(1, 3), slice(3, 6), slice(6, 10))


def _cubature(function: Function, mean: Vector, root: Root) -> tuple[float, Vector, float]:
    """A function at the eight points mean ± 2 × each column of the root (eq. 9-10).

    Returns its mean, its slope along each column, and the variance that the slopes leave unexplained.
    """
    a, b, c, d = mean
    s00, s10, s11, s20, s21, s22, s30, s31, s32, s33 = root
    w, x, y, z = s00 + s00, s10 + s10, s20 + s20, s30 + s30
    up0, down0 = function(a + w, b + x, c + y, d + z), function(a - w, b - x, c - y, d - z)
    x, y, z = s11 + s11, s21 + s21, s31 + s31
    up1, down1 = function(a, b + x, c + y, d + z), function(a, b - x, c - y, d - z)
    y, z = s22 + s22, s32 + s32
    up2, down2 = function(a, b, c + y, d + z), function(a, b, c - y, d - z)
    z = s33 + s33
    up3, down3 = function(a, b, c, d + z), function(a, b, c, d - z)
    pair0, pair1, pair2, pair3 = up0 + down0, up1 + down1, up2 + down2, up3 + down3
    pair = (pair0 + pair1 + pair2 + pair3) * 0.25
    bend = hypot(pair0 - pair, pair1 - pair, pair2 - pair, pair3 - pair) * 0.25
    slopes = ((up0 - down0) * 0.25, (up1 - down1) * 0.25, (up2 - down2) * 0.25, (up3 - down3) * 0.25)
    return pair * 0.5, slopes, bend * bend


def _absorb(root: Root, w: float, x: float, y: float, z: float) -> Root:
    """Tria([root, column]) of eq. 13, by Givens rotations."""
    s00, s10, s11, s20, s21, s22, s30, s31, s32, s33 = root
    if w:
        length = hypot(s00, w)
        cos, sin, s00 = s00 / length, w / length, length
        s10, x = cos * s10 + sin * x, cos * x - sin * s10
        s20, y = cos * s20 + sin * y, cos * y - sin * s20
        s30, z = cos * s30 + sin * z, cos * z - sin * s30
    if x:
        length = hypot(s11, x)
        cos, sin, s11 = s11 / length, x / length, length
        s21, y = cos * s21 + sin * y, cos * y - sin * s21
        s31, z = cos * s31 + sin * z, cos * z - sin * s31
    if y:
        length = hypot(s22, y)
        cos, sin, s22 = s22 / length, y / length, length
        s32, z = cos * s32 + sin * z, cos * z - sin * s32
    return s00, s10, s11, s20, s21, s22, s30, s31, s32, hypot(s33, z)


class Awsckf:
    """Holds the mean and a triangular square root of the covariance, which so can never turn indefinite.

    The first two states are random walks, the third decays, and the fourth follows any function of all four.
    """

    def __init__(self, mean: Vector, sigmas: Vector, *, adaptive: bool = True) -> None:
        self.mean = mean
        self.root: Root = (sigmas[0], 0.0, sigmas[1], 0.0, 0.0, sigmas[2], 0.0, 0.0, 0.0, sigmas[3])
        self.gamma = 1.0
        self._adaptive = adaptive
        self._errors: deque[float] = deque(maxlen=WINDOW)
        self._adapted_noise: Vector | None = None

    def sigma(self, index: int) -> float:
        return hypot(*self.root[_ROWS[index]])

    def slope_on_first(self, index: int) -> float:
        """The regression slope of a state on the first."""
        return self.root[_ROWS[index]][0] / self.root[0]

    def predict(self, process: Function, decay: float, noise_sigmas: Vector) -> None:
        """The time update (eq. 8-13). `noise_sigmas` is the floor under the adapted process noise."""
        a, b, c, _ = self.mean
        s00, s10, s11, s20, s21, s22 = self.root[:6]
        d, (s30, s31, s32, s33), bend = _cubature(process, self.mean, self.root)
        noise0, noise1, noise2, noise3 = noise_sigmas
        s33 = sqrt(s33 * s33 + bend + noise3 * noise3)
        root: Root = (s00, s10, s11, decay * s20, decay * s21, decay * s22, s30, s31, s32, s33)
        if noise0 or noise1:
            root = _absorb(_absorb(root, noise0, 0.0, 0.0, 0.0), 0.0, noise1, 0.0, 0.0)
        root = _absorb(root, 0.0, 0.0, noise2, 0.0)
        if self._adapted_noise:
            root, self._adapted_noise = _absorb(root, *self._adapted_noise), None
        self.mean, self.root = (a, b, decay * c, d), root

    def update(
        self, measured: float, measure: Function, noise_variance: float, *, adapt: bool = True
    ) -> None:
        """The measurement update (eq. 14-20). `noise_variance` is the floor under the adapted one."""
        expected, slopes, bend = _cubature(measure, self.mean, self.root)
        self._correct(measured - expected, slopes, noise_variance + bend, adapt)

    def update_linear(self, measured: float, row: Vector, noise_variance: float) -> None:
        """As `update`, where `row` times the states is measured. The rule's sums then have a closed form."""
        (a, b, c, d), (w, x, y, z) = self.mean, row
        s00, s10, s11, s20, s21, s22, s30, s31, s32, s33 = self.root
        slopes = (
            w * s00 + x * s10 + y * s20 + z * s30,
            x * s11 + y * s21 + z * s31,
            y * s22 + z * s32,
            z * s33,
        )
        self._correct(measured - (w * a + x * b + y * c + z * d), slopes, noise_variance, True)

    def _correct(self, error: float, slopes: Vector, noise_variance: float, adapt: bool) -> None:
        f0, f1, f2, f3 = slopes
        spread = f0 * f0 + f1 * f1 + f2 * f2 + f3 * f3
        excess = 0.0
        if adapt and self._adaptive:
            noise_variance, excess = self._adapt(error, spread, noise_variance)
        total, weight, rest = spread + noise_variance, 1.0, noise_variance
        if excess and spread > 1e-12 * total:
            # The share of the error that gamma updates in a row would remove, against that of one.
            share = spread / total
            weight = min((1 - (1 - share) ** self.gamma) / share, _MAX_WEIGHT)
            rest = total / (weight * (2 - weight)) - spread

        # Eq. 19 for the gain applied. It takes a rank of one off the covariance, which a triangular root
        # absorbs a column at a time; p0..p3 build up to the cross-covariance of eq. 17.
        s00, s10, s11, s20, s21, s22, s30, s31, s32, s33 = self.root
        rest3 = rest + f3 * f3
        rest2 = rest3 + f2 * f2
        rest1 = rest2 + f1 * f1
        rest0 = rest1 + f0 * f0
        p3, s33 = s33 * f3, s33 * sqrt(rest / rest3)
        keep, take = sqrt(rest3 / rest2), f2 / sqrt(rest3 * rest2)
        p2, s22 = s22 * f2, keep * s22
        p3, s32 = p3 + s32 * f2, keep * s32 - take * p3
        keep, take = sqrt(rest2 / rest1), f1 / sqrt(rest2 * rest1)
        p1, s11 = s11 * f1, keep * s11
        p2, s21 = p2 + s21 * f1, keep * s21 - take * p2
        p3, s31 = p3 + s31 * f1, keep * s31 - take * p3
        keep, take = sqrt(rest1 / rest0), f0 / sqrt(rest1 * rest0)
        p0, s00 = s00 * f0, keep * s00
        p1, s10 = p1 + s10 * f0, keep * s10 - take * p1
        p2, s20 = p2 + s20 * f0, keep * s20 - take * p2
        p3, s30 = p3 + s30 * f0, keep * s30 - take * p3
        self.root = (s00, s10, s11, s20, s21, s22, s30, s31, s32, s33)

        a, b, c, d = self.mean
        step = weight * error / total
        self.mean = (a + p0 * step, b + p1 * step, c + p2 * step, d + p3 * step)
        if excess:
            size = sqrt(excess) / total
            self._adapted_noise = (p0 * size, p1 * size, p2 * size, p3 * size)

    def widen(self, index: int, sigma: float) -> None:
        """Add independent uncertainty to one state."""
        self.root = _absorb(self.root, *(sigma if state == index else 0.0 for state in range(4)))

    def replace(self, index: int, value: float, sigma: float) -> None:
        """Forget one state, and start it again independent of the others."""
        a, b, c, d = (value if state == index else old for state, old in enumerate(self.mean))
        root = list(self.root)
        root[_ROWS[index]] = [0.0] * (index + 1)
        self.mean, self.root = (a, b, c, d), tuple(root)
        self.widen(index, sigma)
        self._errors.clear()

    def copy_from(self, other: "Awsckf") -> None:
        self.mean, self.root = other.mean, other.root
        self._errors.clear()

    def _adapt(self, error: float, spread: float, noise_variance: float) -> tuple[float, float]:
        """Split the window's errors (eq. 20) into scatter, which is noise, and bias, which is a wrong state.

        Returns the measurement noise, and the squared bias beyond what the filter expects.
        """
        errors = self._errors
        errors.append(error)
        count = len(errors)
        bias = sum(errors) / count
        scatter = hypot(*errors) ** 2 / count - bias * bias
        if scatter > noise_variance:
            noise_variance = scatter
        excess = bias * bias - spread - noise_variance
        if excess <= 0 or count < WINDOW:
            self.gamma = 1.0
            return noise_variance, 0.0
        self.gamma = min(MAX_GAMMA, abs(bias) / sqrt(spread + noise_variance))
        return noise_variance, excess
