"""Parses the text of cells: numbers, timestamps and time zones."""
