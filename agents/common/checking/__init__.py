"""The tests of a finished actor on fresh samples."""
