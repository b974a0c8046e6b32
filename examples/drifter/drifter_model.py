"""A buoy carried by a damped inertial oscillation w and a slow current s, in km and days."""

import numpy as np


def drift(t, x, a):
    _, _, w_east, w_north, s_east, s_north = x
    turning = 2 * np.pi * a[0]
    return [
        w_east + s_east,
        w_north + s_north,
        -0.1 * w_east + turning * w_north,
        -0.1 * w_north - turning * w_east,
        -0.7 * s_east,
        -0.7 * s_north,
    ]
