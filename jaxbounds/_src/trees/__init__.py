"""Fixed-shape simplified trees: building, evaluating and sweeping them."""

__all__: list[str] = []
