"""A level that wanders at random, read with error."""


def drift(t, x, a):
    return 0 * x


def Q(a):
    return a[0]


def R(a):
    return a[1]
