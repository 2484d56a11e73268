"""What the commands share: flags, printing and the figures that they report."""
