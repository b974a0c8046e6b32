"""Stands in for your executable, and knows nothing of distenkbf.

external_program.f90 is the same in Fortran; external_model.py describes the two files.
"""

import math

SUBSTEPS = 20

with open("input.txt") as given, open("output.txt", "w") as answer:
    ticket, members, _, _ = map(int, given.readline().split())
    t, dt = map(float, given.readline().split())
    for _ in range(members):
        angle, speed, gravity = map(float, given.readline().split())
        for _ in range(SUBSTEPS):
            speed -= dt / SUBSTEPS * gravity * math.sin(angle)
            angle += dt / SUBSTEPS * speed
        print(angle, speed, file=answer)
    print(ticket, file=answer)
