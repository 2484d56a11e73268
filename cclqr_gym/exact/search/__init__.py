"""Search sets of controllers for the cheapest that keeps the deltas."""
