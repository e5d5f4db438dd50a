"""The model interface, and the two ways to make a model: tables and functions."""
