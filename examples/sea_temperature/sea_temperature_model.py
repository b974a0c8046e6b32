def step(t, x, a, dt):
    """An anomaly keeps 85% of itself each month."""
    return 0.85**dt * x
