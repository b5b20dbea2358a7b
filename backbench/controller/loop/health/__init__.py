"""Faults of the bench itself: the evidence for each, and which troubles of the tags it explains."""
