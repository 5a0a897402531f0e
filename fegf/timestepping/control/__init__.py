"""Step control: what error a step may make, and how long the next one is."""
