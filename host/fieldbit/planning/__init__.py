"""Predicts how well a deployment would do, from its model: `evaluate`, `sweep` and `place`."""
