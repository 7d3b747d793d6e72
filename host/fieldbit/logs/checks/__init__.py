"""Checks logs for glitches, for tables that must not be joined, and against what was asked for."""
