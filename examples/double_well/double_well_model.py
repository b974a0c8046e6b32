def drift(t, x, a):
    return 2 * x * (1 - x**2)
