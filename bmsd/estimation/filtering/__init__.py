"""From readings to an SOC: the AWSCKF, its states, anchors, and when to start again."""
