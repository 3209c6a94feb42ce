"""The derivatives of a run's answer by the problem's data and bounds."""
