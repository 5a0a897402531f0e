"""Newton's method, and the other solvers for one step's equations."""
