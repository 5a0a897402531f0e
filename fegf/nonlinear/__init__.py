"""Nonlinear solvers. They see a flow only through `fegf.flow`."""
