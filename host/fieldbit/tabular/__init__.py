"""Reads tables from files (logs and site lists), and writes CSV. It knows nothing of sensors."""
