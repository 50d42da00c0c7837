"""Ordinary faults, as changes to a log's samples."""

from math import exp

from bmsd.estimation.types import InputFault


def frozen(*names):
    return lambda samples: [
        sample._replace(**{name: getattr(samples[0], name) for name in names}) for sample in samples
    ]


def changed(name, change):
    return lambda samples: [sample._replace(**{name: change(getattr(sample, name))}) for sample in samples]


def late(name, seconds):
    """By whole or half seconds."""

    def delay(samples):
        values = [getattr(sample, name) for sample in samples]
        earlier = (
            values[max(int(n - seconds), 0)] + values[max(n - int(seconds), 0)] for n in range(len(values))
        )
        return [sample._replace(**{name: two / 2}) for sample, two in zip(samples, earlier, strict=True)]

    return delay


def filtered(name, tau_s):
    def smooth(samples):
        value, gain = getattr(samples[0], name), 1 - exp(-1 / tau_s)
        return [
            sample._replace(**{name: (value := value + gain * (getattr(sample, name) - value))})
            for sample in samples
        ]

    return smooth


def held(name, seconds):
    return lambda samples: [
        sample._replace(**{name: getattr(samples[n - n % seconds], name)}) for n, sample in enumerate(samples)
    ]


def during(samples, start, stop, fault):
    return [*samples[:start], *fault(samples[start:stop]), *samples[stop:]]


def signal_faults(rail_a):
    """By name: the change, and the fault that it is to be reported as."""
    return {
        "voltage frozen": (frozen("voltage_v"), InputFault.VOLTAGE_FROZEN),
        "frames repeated": (frozen("current_a", "voltage_v", "temperature_c"), InputFault.FRAMES_REPEATED),
        "current frozen": (frozen("current_a"), InputFault.CURRENT_STUCK),
        "current reads zero": (changed("current_a", lambda _: 0.0), InputFault.CURRENT_STUCK),
        "blind to charge": (changed("current_a", lambda amps: max(amps, 0.0)), InputFault.CURRENT_CLIPPED),
        "saturates": (changed("current_a", lambda amps: min(amps, rail_a)), InputFault.CURRENT_CLIPPED),
        "sign flips": (changed("current_a", lambda amps: -amps), InputFault.CURRENT_REVERSED),
        "temperature unplugged": (changed("temperature_c", lambda _: -40.0), InputFault.TEMPERATURE_WRONG),
    }
