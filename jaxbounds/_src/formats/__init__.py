"""Reading and writing models and results."""

__all__: list[str] = []
