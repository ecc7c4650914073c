"""The solvers for bounds alone, and the choice among them behind "auto"."""
