"""Where learning starts: what the user gave, and the one search for a gain that holds the loop."""

from .finding import find_start
from .given import given_start, untrained, windowed_start
from .search import Search, max_exploration

__all__ = ["Search", "find_start", "given_start", "max_exploration", "untrained", "windowed_start"]
