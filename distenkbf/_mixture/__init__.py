"""The online hybrid: weighted groups, their transport and their alignment."""
