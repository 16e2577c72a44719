"""HTTP and WebSocket routes: thin, over `tracks.service`."""
