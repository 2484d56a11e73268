"""Gauss-Newton policy gradient."""
