"""Fixed-shape simplified trees: building, evaluating and sweeping them."""
