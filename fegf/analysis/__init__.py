"""Checks of a trajectory, and runs of several schemes side by side."""
