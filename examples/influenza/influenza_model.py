"""The SIR epidemic, in days."""

BOYS = 763


def drift(t, x, a):
    susceptible, infected = x
    infections = a[0] * susceptible * infected / BOYS
    return [-infections, infections - a[1] * infected]


def size(t, x, a):
    return a[2]
