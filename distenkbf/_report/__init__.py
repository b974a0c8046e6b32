"""Understanding a result: its summary, the verdict on its health, and figures."""
