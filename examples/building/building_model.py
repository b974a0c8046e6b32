"""A room inside walls, with the outside temperature and a heater as inputs, in hours."""

import numpy as np

_times = np.arange(0, 361, 0.25)
_outside = 4 - 4 * np.cos(2 * np.pi * _times / 24) + 3 * np.sin(_times / 37)
_heater = 6.0 * (np.sin(_times / 1.9) + np.sin(_times / 6.1) > 0)
INPUTS = _times, np.column_stack([_outside, _heater])


def drift(t, x, a, u):
    room, walls = x
    to_walls, from_room, to_outside, heating, _ = a
    outside, heater = u
    return [
        to_walls * (walls - room) + heating * heater,
        from_room * (room - walls) + to_outside * (outside - walls),
    ]


def start(a):
    return [18, a[4]]
