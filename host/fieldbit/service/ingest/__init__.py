"""Validates what boards and gateways post, and stores it."""
