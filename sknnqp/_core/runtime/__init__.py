"""Threads, memory and Ctrl-C."""
