"""Arithmetic that users write: parsed against a whitelist, differentiated, and run as data."""
