"""Fits a whole model to a pilot's readings and truths. Only `output` touches files."""
