"""Reads the deployment's files again when they change, without a restart."""
