"""Designs from a model that its exact solution alone cannot give."""
