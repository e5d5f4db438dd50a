"""Evaluates a frozen graph on any model of its shape, under `jit` and `vmap`."""
