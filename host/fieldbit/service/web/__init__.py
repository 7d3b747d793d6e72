"""Gives the page what it needs beyond the public routes. Other programs must not rely on it."""
