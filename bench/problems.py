"""Standard Sturm-Liouville test problems, with eigenvalues of the continuous problem by index.

They come from SLTSTPAK (J. D. Pryce, ACM TOMS 789) and from the Matslise test set (Ledoux, Van
Daele and Baeyens). The values are closed forms or come from pyslise, except for two.
dirichlet_robin is from DOP853 shooting in sqrt(x). andrew is from the roots of the Floquet
discriminant, summed as a power series in 120 digits, since pyslise is 3e-9 off there.
"""

import numpy as np

from paulitrain import Robin

PROBLEMS = {
    "paine1": (
        {"q": lambda x: np.exp(x), "interval": (0.0, np.pi)},
        {0: 4.896669379967692, 1: 10.045189893253736},
    ),
    "paine2": (
        {"q": lambda x: 1 / (x + 0.1) ** 2, "interval": (0.0, np.pi)},
        {
            0: 1.5198658210993383,
            1: 4.943309822144669,
            2: 10.284662645087598,
            3: 17.559957746414153,
            4: 26.782863158328784,
            9: 102.42498839824914,
            100: 10204.071913907577,
        },
    ),
    "coffey_evans": (
        {
            "q": lambda x: -40 * np.cos(2 * x) + 400 * np.sin(2 * x) ** 2,
            "interval": (-np.pi / 2, np.pi / 2),
        },
        {
            0: 0.0,
            1: 77.91619567714488,
            2: 151.46277834645645,
            3: 151.46322365765866,
            4: 151.46366898835146,
            5: 220.15422983525934,
        },
    ),
    "klotter": (
        {
            "q": lambda x: 3 / (4 * x**2),
            "w": lambda x: 64 * np.pi**2 / (9 * x**6),
            "interval": (8 / 7, 8.0),
        },
        {0: 1.0, 1: 4.0, 2: 9.0, 9: 100.0},
    ),
    "marletta": (
        {
            "q": lambda x: 3 * (x - 31) / (4 * (x + 1) * (x + 4) ** 2),
            "interval": (0.0, 12.0),
            "boundary": (Robin(5, 8), "dirichlet"),
        },
        {
            0: -1.1852141047505853,
            1: 0.0448242956674829,
            2: 0.27232748604872736,
            3: 0.6575835876486631,
        },
    ),
    "dirichlet_robin": (
        {
            "p": lambda x: 2 + np.sin(2 * np.pi * x),
            "q": -10,
            "w": lambda x: 1 + np.sqrt(x),
            "interval": (0.0, 1.0),
            "boundary": ("dirichlet", Robin(10, 1)),
        },
        {0: 2.8978512534299243, 1: 24.080452476830082, 2: 66.92599344056133, 3: 130.21151173840994},
    ),
    "andrew": (
        {"q": lambda x: x**2 * (np.pi - x), "interval": (0.0, np.pi), "boundary": "periodic"},
        {
            0: 2.0294161539016695,
            1: 6.500490702607456,
            2: 7.015056858041852,
            3: 18.584772178839508,
            4: 18.665481507214334,
        },
    ),
    "morse": (
        {"q": lambda x: 9 * np.exp(-2 * x) - 18 * np.exp(-x), "interval": (-3.0, 40.0)},
        {0: -6.25, 1: -2.25, 2: -0.25},
    ),
    "double_well": (
        {"q": lambda x: x**4 - 25 * x**2, "interval": (-8.0, 8.0)},
        {0: -149.21945614219152, 1: -149.2194561421909, 40: 75.6907248509124},
    ),
    "log_potential": (
        {"q": lambda x: np.log(x), "interval": (0.0, 4.0)},
        {0: 1.1248168096897913, 24: 385.9282159610148},
    ),
    "hydrogen_l1": (
        {"q": lambda x: -1 / x + 2 / x**2, "interval": (0.0, 1000.0)},
        {0: -0.0625, 1: -0.027777777777777776, 2: -0.015625, 9: -0.002066115702479339},
    ),
    "legendre": (
        {"p": lambda x: 1 - x**2, "interval": (-1.0, 1.0), "boundary": "neumann"},
        {0: 0.0, 1: 2.0, 2: 6.0, 9: 90.0},
    ),
}

# Those with no singular end, whose coefficients pyslise can take as they are.
REGULAR = ("paine1", "paine2", "coffey_evans", "klotter", "marletta", "andrew", "morse")
