"""Solves for several coupled components at once."""
