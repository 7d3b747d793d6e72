"""Fits the joint model of truths and scores in space and time."""
