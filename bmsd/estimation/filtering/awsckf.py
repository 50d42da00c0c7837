"""The adaptive weighted square-root cubature Kalman filter, for five states and a scalar measurement.

After Takyi-Aninakwa et al. (2023), eq. 7-20. docs/estimator.md lists the departures from the paper.
The algebra is written out on floats: at this size numpy's calls cost six times the arithmetic.
"""

from collections import deque
from collections.abc import Callable
from math import hypot, sqrt

Vector = tuple[float, float, float, float, float]
# A lower triangle, by rows: s00, s10, s11, s20, s21, s22, s30, ..., s44.
Root = tuple[float, ...]
Function = Callable[[float, float, float, float, float], float]

STATES = 5
MAX_GAMMA = 4.0
WINDOW = 5
_MAX_WEIGHT = 1.9  # at 2 an update would no longer reduce the covariance
_ROWS = (slice(0, 1), slice(1, 3), slice(3, 6), slice(6, 10), slice(10, 15))
_RADIUS = sqrt(STATES)


def _cubature(function: Function, mean: Vector, root: Root) -> tuple[float, Vector, float]:
    """A function at the ten points mean ± √5 × each column of the root (eq. 9-10).

    Returns its mean, its slope along each column, and the variance that the slopes leave unexplained.
    """
    a, b, c, d, e = mean
    s00, s10, s11, s20, s21, s22, s30, s31, s32, s33, s40, s41, s42, s43, s44 = root
    r = _RADIUS
    v, w, x, y, z = r * s00, r * s10, r * s20, r * s30, r * s40
    up0, down0 = function(a + v, b + w, c + x, d + y, e + z), function(a - v, b - w, c - x, d - y, e - z)
    w, x, y, z = r * s11, r * s21, r * s31, r * s41
    up1, down1 = function(a, b + w, c + x, d + y, e + z), function(a, b - w, c - x, d - y, e - z)
    x, y, z = r * s22, r * s32, r * s42
    up2, down2 = function(a, b, c + x, d + y, e + z), function(a, b, c - x, d - y, e - z)
    y, z = r * s33, r * s43
    up3, down3 = function(a, b, c, d + y, e + z), function(a, b, c, d - y, e - z)
    up4, down4 = function(a, b, c, d, e + r * s44), function(a, b, c, d, e - r * s44)
    pair0, pair1, pair2, pair3, pair4 = up0 + down0, up1 + down1, up2 + down2, up3 + down3, up4 + down4
    pair, k = (pair0 + pair1 + pair2 + pair3 + pair4) / STATES, 0.5 / r
    bend = hypot(pair0 - pair, pair1 - pair, pair2 - pair, pair3 - pair, pair4 - pair) * k
    slopes = (k * (up0 - down0), k * (up1 - down1), k * (up2 - down2), k * (up3 - down3), k * (up4 - down4))
    return pair * 0.5, slopes, bend * bend


def _absorb(root: Root, v: float, w: float, x: float, y: float, z: float) -> Root:
    """Tria([root, column]) of eq. 13, by Givens rotations."""
    s00, s10, s11, s20, s21, s22, s30, s31, s32, s33, s40, s41, s42, s43, s44 = root
    if v:
        length = hypot(s00, v)
        cos, sin, s00 = s00 / length, v / length, length
        s10, w = cos * s10 + sin * w, cos * w - sin * s10
        s20, x = cos * s20 + sin * x, cos * x - sin * s20
        s30, y = cos * s30 + sin * y, cos * y - sin * s30
        s40, z = cos * s40 + sin * z, cos * z - sin * s40
    if w:
        length = hypot(s11, w)
        cos, sin, s11 = s11 / length, w / length, length
        s21, x = cos * s21 + sin * x, cos * x - sin * s21
        s31, y = cos * s31 + sin * y, cos * y - sin * s31
        s41, z = cos * s41 + sin * z, cos * z - sin * s41
    if x:
        length = hypot(s22, x)
        cos, sin, s22 = s22 / length, x / length, length
        s32, y = cos * s32 + sin * y, cos * y - sin * s32
        s42, z = cos * s42 + sin * z, cos * z - sin * s42
    if y:
        length = hypot(s33, y)
        cos, sin, s33 = s33 / length, y / length, length
        s43, z = cos * s43 + sin * z, cos * z - sin * s43
    return s00, s10, s11, s20, s21, s22, s30, s31, s32, s33, s40, s41, s42, s43, hypot(s44, z)


class Awsckf:
    """Holds the mean and a triangular square root of the covariance, which so can never turn indefinite.

    The first two states are random walks, the next two decay, and the last follows any function of all five.
    """

    def __init__(self, mean: Vector, sigmas: Vector, *, adaptive: bool = True) -> None:
        self.mean = mean
        self.root: Root = tuple(value for row, sigma in enumerate(sigmas) for value in (*[0.0] * row, sigma))
        self.gamma = 1.0
        self._adaptive = adaptive
        self._errors: deque[float] = deque(maxlen=WINDOW)
        self._adapted_noise: Vector | None = None

    def sigma(self, index: int) -> float:
        return hypot(*self.root[_ROWS[index]])

    def slope_on_first(self, index: int) -> float:
        """The regression slope of a state on the first."""
        return self.root[_ROWS[index]][0] / self.root[0]

    def predict(self, process: Function, decays: tuple[float, float], noise_sigmas: Vector) -> None:
        """The time update (eq. 8-13). `noise_sigmas` is the floor under the adapted process noise."""
        (a, b, c, d, _), (p, q) = self.mean, decays
        s00, s10, s11, s20, s21, s22, s30, s31, s32, s33 = self.root[:10]
        e, (s40, s41, s42, s43, s44), bend = _cubature(process, self.mean, self.root)
        noise0, noise1, noise2, noise3, noise4 = noise_sigmas
        s20, s21, s22 = p * s20, p * s21, p * s22
        s30, s31, s32, s33 = q * s30, q * s31, q * s32, q * s33
        s44 = sqrt(s44 * s44 + bend + noise4 * noise4)
        root: Root = (s00, s10, s11, s20, s21, s22, s30, s31, s32, s33, s40, s41, s42, s43, s44)
        if noise0 or noise1:
            root = _absorb(_absorb(root, noise0, 0.0, 0.0, 0.0, 0.0), 0.0, noise1, 0.0, 0.0, 0.0)
        if noise2:
            root = _absorb(root, 0.0, 0.0, noise2, 0.0, 0.0)
        root = _absorb(root, 0.0, 0.0, 0.0, noise3, 0.0)
        if self._adapted_noise:
            root, self._adapted_noise = _absorb(root, *self._adapted_noise), None
        self.mean, self.root = (a, b, p * c, q * d, e), root

    def update(
        self, measured: float, measure: Function, noise_variance: float, *, adapt: bool = True
    ) -> None:
        """The measurement update (eq. 14-20). `noise_variance` is the floor under the adapted one."""
        expected, slopes, bend = _cubature(measure, self.mean, self.root)
        self._correct(measured - expected, slopes, noise_variance + bend, adapt)

    def update_linear(self, measured: float, row: Vector, noise_variance: float) -> None:
        """As `update`, where `row` times the states is measured. The rule's sums then have a closed form."""
        (a, b, c, d, e), (v, w, x, y, z) = self.mean, row
        s00, s10, s11, s20, s21, s22, s30, s31, s32, s33, s40, s41, s42, s43, s44 = self.root
        slopes = (
            v * s00 + w * s10 + x * s20 + y * s30 + z * s40,
            w * s11 + x * s21 + y * s31 + z * s41,
            x * s22 + y * s32 + z * s42,
            y * s33 + z * s43,
            z * s44,
        )
        self._correct(measured - (v * a + w * b + x * c + y * d + z * e), slopes, noise_variance, True)

    def _correct(self, error: float, slopes: Vector, noise_variance: float, adapt: bool) -> None:
        f0, f1, f2, f3, f4 = slopes
        spread = f0 * f0 + f1 * f1 + f2 * f2 + f3 * f3 + f4 * f4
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
        # absorbs a column at a time; p0..p4 build up to the cross-covariance of eq. 17.
        s00, s10, s11, s20, s21, s22, s30, s31, s32, s33, s40, s41, s42, s43, s44 = self.root
        rest4 = rest + f4 * f4
        rest3 = rest4 + f3 * f3
        rest2 = rest3 + f2 * f2
        rest1 = rest2 + f1 * f1
        rest0 = rest1 + f0 * f0
        p4, s44 = s44 * f4, s44 * sqrt(rest / rest4)
        keep, take = sqrt(rest4 / rest3), f3 / sqrt(rest4 * rest3)
        p3, s33 = s33 * f3, keep * s33
        p4, s43 = p4 + s43 * f3, keep * s43 - take * p4
        keep, take = sqrt(rest3 / rest2), f2 / sqrt(rest3 * rest2)
        p2, s22 = s22 * f2, keep * s22
        p3, s32 = p3 + s32 * f2, keep * s32 - take * p3
        p4, s42 = p4 + s42 * f2, keep * s42 - take * p4
        keep, take = sqrt(rest2 / rest1), f1 / sqrt(rest2 * rest1)
        p1, s11 = s11 * f1, keep * s11
        p2, s21 = p2 + s21 * f1, keep * s21 - take * p2
        p3, s31 = p3 + s31 * f1, keep * s31 - take * p3
        p4, s41 = p4 + s41 * f1, keep * s41 - take * p4
        keep, take = sqrt(rest1 / rest0), f0 / sqrt(rest1 * rest0)
        p0, s00 = s00 * f0, keep * s00
        p1, s10 = p1 + s10 * f0, keep * s10 - take * p1
        p2, s20 = p2 + s20 * f0, keep * s20 - take * p2
        p3, s30 = p3 + s30 * f0, keep * s30 - take * p3
        p4, s40 = p4 + s40 * f0, keep * s40 - take * p4
        self.root = (s00, s10, s11, s20, s21, s22, s30, s31, s32, s33, s40, s41, s42, s43, s44)

        a, b, c, d, e = self.mean
        step = weight * error / total
        self.mean = (a + p0 * step, b + p1 * step, c + p2 * step, d + p3 * step, e + p4 * step)
        if excess:
            size = sqrt(excess) / total
            self._adapted_noise = (p0 * size, p1 * size, p2 * size, p3 * size, p4 * size)

    def widen(self, index: int, sigma: float) -> None:
        """Add independent uncertainty to one state."""
        column = [0.0] * STATES
        column[index] = sigma
        self.root = _absorb(self.root, *column)

    def replace(self, index: int, value: float, sigma: float) -> None:
        """Forget one state, and start it again independent of the others."""
        a, b, c, d, e = (value if state == index else old for state, old in enumerate(self.mean))
        root = list(self.root)
        root[_ROWS[index]] = [0.0] * (index + 1)
        self.mean, self.root = (a, b, c, d, e), tuple(root)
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
