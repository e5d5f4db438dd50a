"""Proves a certificate again, from the model and the graph alone. Start at `checker.py`."""
