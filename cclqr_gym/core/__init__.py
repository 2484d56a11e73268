"""What knows nothing of control problems: errors, validation, files, matrix equations, statistics, figures."""
