"""Learning a kinematic track's noise from its readings, at a constant cost for each."""
