"""Durable storage: a log, snapshots that shorten recovery, and each track's history in chunks."""
