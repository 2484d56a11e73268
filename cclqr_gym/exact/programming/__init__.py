"""Dynamic programming: the best of all policies, for a plant of one or two states."""
