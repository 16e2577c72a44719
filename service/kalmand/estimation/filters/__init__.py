"""How beliefs follow readings."""
