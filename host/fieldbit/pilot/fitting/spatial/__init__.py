"""Fits the spatial model of truths and scores: site effects, and anomalies around them."""
