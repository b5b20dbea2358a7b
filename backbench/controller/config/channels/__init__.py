"""Reads measured channels: tables, NumPy and MATLAB arrays, Touchstone files and stored runs."""
