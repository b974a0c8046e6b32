"""The public classes and functions, which put the layers below together."""
