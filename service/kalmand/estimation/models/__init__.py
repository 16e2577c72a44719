"""How states move between steps."""
