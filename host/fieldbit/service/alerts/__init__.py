"""Notifies an operator once when a watched condition begins, and once when it ends."""
