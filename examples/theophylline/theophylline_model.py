"""One oral dose, absorbed from the gut and cleared from the plasma, in hours."""


def drift(t, x, a):
    gut, plasma = x
    absorption, elimination, clearance, _ = a
    return [-absorption * gut, elimination * (absorption * gut / clearance - plasma)]


def start(a, u):
    return [u[0], 0]


def R(a):
    return a[3] ** 2
