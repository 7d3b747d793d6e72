"""Errors and file handling that the build and the host share."""
