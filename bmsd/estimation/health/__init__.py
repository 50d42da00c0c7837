"""State of health: the trigger, the classifier's evidence and the tracked capacity."""
