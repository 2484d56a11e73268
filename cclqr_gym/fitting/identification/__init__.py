"""From the rows of a log to a linear model of the plant: its dead time, its order and its coefficients."""
