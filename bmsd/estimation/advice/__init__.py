"""What a vehicle needs beyond SOC: energy, time, power limits and a lifetime record.

Each second costs only a few running sums. The rest is worked out when it is asked for.
"""

from bmsd.estimation.advice.advisor import Advisor
from bmsd.estimation.advice.last_full import LastFull
from bmsd.estimation.advice.lifetime import Lifetime, SohPoint
from bmsd.estimation.advice.types import Advice, Extremes, Limits

__all__ = ["Advice", "Advisor", "Extremes", "LastFull", "Lifetime", "Limits", "SohPoint"]
