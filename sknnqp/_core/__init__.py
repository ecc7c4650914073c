"""The solvers and what they stand on. Nothing here imports scikit-learn."""
