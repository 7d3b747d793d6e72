"""Fits the paper's model to a pilot: each state's signal, its detectors, and a Gaussian field.

The paper defines the model in Section 2, and fits it to real records in Section 7.2.
"""
