"""A stored run in the formats that other tools read."""
