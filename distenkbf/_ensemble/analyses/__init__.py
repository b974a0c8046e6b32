"""The analyses: each scores a reading and updates the members, as `contract` describes."""
