"""Read problems and tasks from the files that people write."""
