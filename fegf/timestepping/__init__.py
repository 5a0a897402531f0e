"""The time loop, and all that chooses, checks and books its steps."""
