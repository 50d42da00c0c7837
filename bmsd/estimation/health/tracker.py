"""State of health: the classifier's evidence and the tracked capacity, made into one figure and its class."""

from math import hypot
from typing import Any

from bmsd.estimation.health.classes import CLASS_WIDTH, soh_class
from bmsd.estimation.method import Health
from bmsd.estimation.types import Belief

STORED_SIGMA = 0.02
KNOWN_SIGMA = 0.035  # evidence vaguer than this is not published
_KNOWN_TRACKED_SIGMA = 0.045  # without the classifier: what half a discharge gives
_TRACKED_SIGMA_FLOOR = 0.01  # a network's errors repeat in every cycle, and do not average out
_MAX_HYSTERESIS = 0.005


class HealthTracker:
    """What is published: nothing, or a stored figure, until the evidence is good enough."""

    def __init__(self, *, classified: bool = True, distrust: float = 1.0) -> None:
        self._classified = classified  # whether better evidence than the capacity's is worth waiting for
        self._distrust = distrust  # of the tracked capacity
        self.health: Health | None = None
        self.stored: float | None = None
        self._evidence_age_s: float | None = None
        self._marked_sigma = float("inf")
        self._counted: Belief | None = None

    def trust(self, soh: float) -> None:
        self.stored = soh
        self.health = Health(soh, STORED_SIGMA, soh_class(soh), None)

    def note_evidence(self) -> None:
        self._evidence_age_s = 0.0

    def count(self, soh: Belief) -> None:
        """Take a capacity counted from full to empty, which outweighs all else until it has aged."""
        self._counted = soh
        self.note_evidence()

    def drift(self, sigma: float) -> None:
        if self._counted:
            self._counted = Belief(self._counted.value, hypot(self._counted.sigma, sigma))

    def update(self, capacity: Belief | None, classifier: Belief | None, seconds: float) -> None:
        self._age(capacity, seconds)
        if capacity:
            capacity = Belief(capacity.value, hypot(self._distrust * capacity.sigma, _TRACKED_SIGMA_FLOOR))
            counted = self._counted
            if counted and abs(counted.value - capacity.value) > 3 * hypot(counted.sigma, capacity.sigma):
                self._counted = None
        beliefs = [belief for belief in (self._counted, capacity, classifier) if belief]
        if self._counted and self._counted.sigma < _TRACKED_SIGMA_FLOOR:
            beliefs = [self._counted]
        if not beliefs:
            return
        precision = sum(belief.sigma**-2 for belief in beliefs)
        soh = sum(belief.value * belief.sigma**-2 for belief in beliefs) / precision
        sigma = precision**-0.5

        # Cold and age both raise the resistance, and early evidence cannot tell them apart.
        may_be_new = sigma > CLASS_WIDTH / 2 and soh_class(soh) > 1 and soh_class(soh + 2 * sigma) == 1
        vague = (sigma > KNOWN_SIGMA or may_be_new) if self._classified else sigma > _KNOWN_TRACKED_SIGMA
        if self.stored is not None:
            contradicted = abs(soh - self.stored) > 2.5 * hypot(sigma, STORED_SIGMA)
            if vague and not contradicted:
                return
            self.stored = None
        elif self.health is None and vague:
            return
        self._publish(soh, sigma)

    def snapshot(self) -> dict[str, Any]:
        return {
            "stored": self.stored,
            "counted": self._counted and list(self._counted),
            "health": self.health and self.health._asdict(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.stored = None if snapshot["stored"] is None else float(snapshot["stored"])
        self._counted = Belief(*map(float, snapshot["counted"])) if snapshot["counted"] else None
        if fields := snapshot["health"]:
            age_s = self._evidence_age_s = fields["evidence_age_s"] and float(fields["evidence_age_s"])
            self.health = Health(
                float(fields["soh"]), float(fields["sigma"]), int(fields["soh_class"]), age_s
            )

    def _age(self, capacity: Belief | None, seconds: float) -> None:
        if self._evidence_age_s is not None:
            self._evidence_age_s += seconds
        if capacity is None:
            return
        # The capacity has had evidence when its deviation has shrunk from its last high.
        if capacity.sigma < 0.97 * self._marked_sigma < float("inf"):
            self.note_evidence()
            self._marked_sigma = capacity.sigma
        elif capacity.sigma > self._marked_sigma or self._marked_sigma == float("inf"):
            self._marked_sigma = capacity.sigma

    def _publish(self, soh: float, sigma: float) -> None:
        number = soh_class(soh)
        if self.health and number != self.health.soh_class:
            # Just past an edge, the figure waits at the edge, so the class neither flickers nor disagrees.
            held = self.health.soh_class
            edge = 1 - CLASS_WIDTH * (held if number > held else held - 1)
            if abs(soh - edge) < min(0.3 * sigma, _MAX_HYSTERESIS):
                soh, number = edge + (1e-4 if number > held else -1e-4), held
        self.health = Health(soh, sigma, number, self._evidence_age_s)
