"""Fuses stored decisions into maps, and writes the maps as files."""
