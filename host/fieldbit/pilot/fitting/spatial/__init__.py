"""Fits the joint spatial model of truths and scores: static site effects, and the anomalies."""
