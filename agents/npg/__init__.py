"""Natural policy gradient."""
