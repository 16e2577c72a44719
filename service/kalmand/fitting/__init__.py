"""Estimating the numbers of a config from the readings of a track."""
