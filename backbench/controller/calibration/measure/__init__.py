"""Calibrations that drive a bench."""
