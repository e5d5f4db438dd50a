"""Online planners, and the loop that runs them."""

__all__: list[str] = []
