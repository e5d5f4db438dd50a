"""The problems of Barenboim and Indelman's paper. docs/domains.md describes each."""

from ._baby import baby
from ._laser_tag import laser_tag
from ._light_dark import light_dark
from ._navigate import navigate
from ._rock_sample import rock_sample, rock_sample_7_8, rock_sample_11_11
from ._tiger import tiger

__all__ = [
    "baby",
    "laser_tag",
    "light_dark",
    "navigate",
    "rock_sample",
    "rock_sample_7_8",
    "rock_sample_11_11",
    "tiger",
]
