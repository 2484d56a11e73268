"""All that is claimed from samples: estimates, their bounds, the test of a delta, the back-off, and the choice."""
