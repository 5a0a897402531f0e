"""Data in time: where they switch, how fast they change, and what a jump does to the state."""
