"""Tells an operator, once, when something begins or ends."""
