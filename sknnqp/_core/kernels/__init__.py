"""Compiled loops: arrays in, numbers out, no GIL and no global state."""
