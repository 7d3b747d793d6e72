"""Writes a fit: into `deployment.toml`, as findings, and as a report."""
