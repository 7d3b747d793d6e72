"""Finds a log's columns of readings, and the sensor that each row is from."""
