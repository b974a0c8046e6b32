def drift(t, x, a):
    return -(a**2) * x
