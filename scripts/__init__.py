"""The commands. `python scripts/NAME.py` and `cclqr NAME` run the same code."""
