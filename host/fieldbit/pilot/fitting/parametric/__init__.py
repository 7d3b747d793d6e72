"""The paper's model from a pilot: a signal for each state, its tests, and a Gaussian field."""
