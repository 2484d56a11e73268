"""The parts of a controller's memory that are designed: its filter, its anti-windup, and its start in mid-run."""
