"""The recharge oscillator: sea surface temperature T (°C) and thermocline depth h (m)."""


def drift(t, x, a):
    T, h = x
    R, F1, F2, eps = a
    return [R * T + F1 * h, -F2 * T - eps * h]
