"""Checks that take too long for the test suite, and the makers of its fixtures."""
