"""Measurements in and Results out, as JSON."""
