"""A controller for a fitted plant that allows for the fit's error, or the reason why the log certifies none."""
