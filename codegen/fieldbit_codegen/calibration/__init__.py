"""Calibration: choosing a detector and its form, setting thresholds, and measuring error rates."""
