"""Tiger."""

import numpy as np

from jaxbounds import Model, tabular


def tiger(*, discount: float = 0.95, accuracy: float = 0.85) -> Model:
    """A tiger waits behind one of two doors (2 states, 3 actions, 2 observations).

    Listening costs 1 and hears the right side with probability `accuracy`. Opening the tiger's
    door costs 100, the other pays 10, and either hides the tiger afresh.
    """
    even = np.full((2, 2), 0.5)
    heard = np.array([[accuracy, 1 - accuracy], [1 - accuracy, accuracy]])
    return tabular(
        [np.eye(2), even, even],
        [heard, even, even],
        [[-1, -100, 10], [-1, 10, -100]],
        discount=discount,
        state_names=("tiger-left", "tiger-right"),
        action_names=("listen", "open-left", "open-right"),
        observation_names=("hear-left", "hear-right"),
    )
