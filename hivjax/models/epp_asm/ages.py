"""Single ages, from 15 to 80+, and the nine groups in which people with HIV are followed by CD4 stage."""

import numpy as np

GROUP_STARTS = np.array([15, 17, 20, 25, 30, 35, 40, 45, 50]) - 15  # as places on the axis of ages
BAND_OF_GROUP = [0, 0, 0, 1, 1, 2, 2, 3, 3]  # the natural history is given for 15-24, 25-34, 35-44 and 45+
AGES, UNDER_50, GROUPS = 66, 35, 9
GROUP_OF_AGE = np.searchsorted(GROUP_STARTS, np.arange(AGES), side="right") - 1

# Beers' ordinary weights, in units of 0.0001, of five consecutive groups: for ages 0 to 9, and within a middle group.
_YOUNGEST = np.array(
    [
        [3333, -1636, -210, 796, -283],
        [2595, -780, 130, 100, -45],
        [1924, 64, 184, -256, 84],
        [1329, 844, 54, -356, 129],
        [819, 1508, -158, -284, 115],
        [404, 2000, -344, -128, 68],
        [93, 2268, -402, 28, 13],
        [-108, 2272, -248, 112, -28],
        [-198, 1992, 172, 72, -38],
        [-191, 1468, 822, -84, -15],
    ]
)
_MIDDLE = np.array(
    [
        [-117, 804, 1570, -284, 27],
        [-20, 160, 2200, -400, 60],
        [50, -280, 2460, -280, 50],
        [60, -400, 2200, 160, -20],
        [27, -284, 1570, 804, -117],
    ]
)


def single_ages(by_five_years: np.ndarray) -> np.ndarray:
    """Split the second axis by Beers' method, from ages 0-4, ..., 75-79, 80+ to 0, ..., 79, 80+."""
    weights = np.zeros((81, 17))
    weights[:10, :5], weights[70:80, 11:16], weights[80, 16] = _YOUNGEST, _YOUNGEST[::-1, ::-1], 10_000
    for group in range(2, 14):
        weights[5 * group : 5 * group + 5, group - 2 : group + 3] = _MIDDLE
    return np.einsum("ag,yg...->ya...", weights / 10_000, by_five_years)
