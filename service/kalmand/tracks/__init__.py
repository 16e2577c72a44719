"""A track and the questions put to it. It knows of no event loop and no store."""
