"""check(posterior, likelihood) -> findings, each passed, failed or not checked."""
