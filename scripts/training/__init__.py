"""One training run, for `train` and for the jobs of a sweep."""
