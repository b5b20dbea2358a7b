"""A stored run done again: its captures decoded, or its channels planned by another method."""
