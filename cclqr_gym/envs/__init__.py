"""Simulate a problem: its step, the environments and their wrappers, and evaluation by simulation."""
