"""Reads harvester readings from tables as labs save them."""
