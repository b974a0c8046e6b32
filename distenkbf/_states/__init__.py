"""What is made from a posterior: the last pass, the smoother and the forecast."""
