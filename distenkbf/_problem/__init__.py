"""Models, priors and observation kinds. They know nothing of any filter."""
