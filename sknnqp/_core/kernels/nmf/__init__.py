"""The NMF kernels, compiled once for each precision from the same included files."""
