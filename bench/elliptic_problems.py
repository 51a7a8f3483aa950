"""Problems on two and three axes, with their lowest eigenvalues and where those come from."""

import numpy as np


def _numbers(text):
    return np.array(text.split(), float)


def _cube(half, count=2):
    return [(-half, half)] * count


def _sextic(x, y, z):
    return sum(t**2 + 4 * t**4 + t**6 for t in (x, y, z)) + 2 * (x * y + x * z + y * z)


# As tabulated in the tests of strands, by Toon Baeyens.
QUARTIC = (
    {"q": lambda x, y: x**2 + y**2 + (x**2 + y**2) ** 2, "box": _cube(4.5)},
    _numbers(
        "2.9520500919628745 6.462905999863872 6.462905999863872 10.390627295503782 "
        "10.390627295503782 10.882435576819807 14.658513813565504 14.658513813565504 "
        "15.482771577251667 15.482771577251667 19.217523495888987 19.217523495888987 "
        "20.29382970753589 20.29382970753589 20.661082690597887 "
    ),
)
# As tabulated in the tests of matslise2d, by Toon Baeyens. They are good to 7e-13.
HENON_HEILES = (
    {
        "p": 0.5,
        "q": lambda x, y: (x**2 + y**2) / 2 + 0.0125**0.5 * x * (y**2 - x**2 / 3),
        "box": _cube(8),
    },
    _numbers(
        "0.99859477260462 1.99007676008316 1.99007676008316 2.95624298898781 2.98532642806441 "
        "2.98532642806441 3.92596372109113 3.92596372109113 3.98241728327456 3.98576092607719 "
        "4.87014400547251 4.89864420444642 4.89864420444642 4.98625101494171 4.98625101494171 "
        "5.81701909971053 5.81701909971053 5.86701480916528 5.88144609873667 5.9913269557145 "
        "5.9913269557145 "
    ),
)
# The first is from Jones, Adv. Comput. Math. 43 (2017) 1325, and the others from lappy's table.
L_SHAPE = (
    {"box": _cube(1), "holes": [[(0, 1), (-1, 0)]]},
    _numbers(
        "9.63972384402194 15.197251926454308 19.739208802178716 29.521481114144848 "
        "31.912635957137752 41.47450989021491 44.94848778135119 49.34802200544678 "
        "49.34802200544678 56.70960988738507 "
    ),
)
# The root of the matching condition for Bessel's functions.
ROUND_WELL = (
    {"q": lambda x, y: 50.0 * (x**2 + y**2 > 1), "box": _cube(4)},
    _numbers("4.421288884192205"),
)
FLAT_HYDROGEN = (
    {"p": 0.5, "q": lambda x, y: -1 / np.hypot(x, y), "box": _cube(40), "points": [(0, 0)]},
    -2 / np.array([1, 9, 9, 9]),
)
# From two spectral computations that agree to 1e-13. There is no published table.
SEXTIC = (
    {"q": _sextic, "box": _cube(4, 3)},
    _numbers(
        "5.9566053136607 10.5919846769797 10.5919846769797 11.7316443946336 15.5074792338184 "
        "15.5074792338184 16.1833171116012 17.7422161125478 17.7422161125478 18.2295438173821 "
    ),
)
HYDROGEN = (
    {
        "p": 0.5,
        "q": lambda x, y, z: -1 / np.sqrt(x**2 + y**2 + z**2),
        "box": _cube(45, 3),
        "points": [(0, 0, 0)],
    },
    -0.5 / np.array([1, 4, 4, 4, 4]),
)
