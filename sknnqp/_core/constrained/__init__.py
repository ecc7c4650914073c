"""Convex quadratic programs with linear equalities and inequalities."""
