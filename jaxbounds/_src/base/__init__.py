"""Errors, argument checks, precision, clocks and memory: what every layer needs."""
