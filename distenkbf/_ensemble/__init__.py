"""The engine: the filter's contract, members, noise, analyses and localisation."""
