"""Configs, the life of tracks, batches in and results out."""
