"""The matrix of a least-squares problem: dense, sparse or matrix-free."""
