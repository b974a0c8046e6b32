"""The likelihood by a filter: how it is worked out, what that costs, and doing it on ranks."""
