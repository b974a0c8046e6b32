"""The recharge oscillator: sea surface temperature T (°C) and thermocline depth h (m)."""


def step(t, x, a, dt):
    """The model is a discrete one, of one step a month, as its authors fit it."""
    T, h = x
    R, F1, F2, eps = a
    return [T + dt * (R * T + F1 * h), h + dt * (-F2 * T - eps * h)]
