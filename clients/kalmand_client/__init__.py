"""The Python client of kalmand."""
