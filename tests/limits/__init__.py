"""Each limit at its edge, on servers whose memory and time are capped."""
