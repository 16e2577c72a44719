"""A real-time state-estimation service."""
