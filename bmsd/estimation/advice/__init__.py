"""What a vehicle needs beyond SOC: energy, time, power limits and a lifetime record.

Each second costs only a few running sums. The rest is worked out when it is asked for.
"""
