"""Checks logs for glitches, and for tables that must not be joined."""
