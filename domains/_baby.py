"""The crying baby."""

from jaxbounds import Model, tabular


def baby(
    *,
    discount: float = 0.9,
    hunger_rate: float = 0.1,
    cry_if_hungry: float = 0.8,
    cry_if_sated: float = 0.1,
) -> Model:
    """A baby, sated at first, can be ignored or fed (2 states, 2 actions, 2 observations).

    Hunger costs 10 a step and feeding costs 5. An ignored baby turns hungry with probability
    `hunger_rate` and stays so until it is fed. Only its crying can be observed.
    """
    heard = [[1 - cry_if_sated, cry_if_sated], [1 - cry_if_hungry, cry_if_hungry]]
    return tabular(
        [[[1 - hunger_rate, hunger_rate], [0, 1]], [[1, 0], [1, 0]]],
        [heard, heard],
        [[0, -5], [-10, -15]],
        prior=[1, 0],
        discount=discount,
        state_names=("sated", "hungry"),
        action_names=("ignore", "feed"),
        observation_names=("quiet", "crying"),
    )
