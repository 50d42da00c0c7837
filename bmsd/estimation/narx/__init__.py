"""Reading an SOC from the recent past: the features, the bank of networks, and the voltage at rest."""
