"""Finds a log's time columns, their date order and their time zone."""
