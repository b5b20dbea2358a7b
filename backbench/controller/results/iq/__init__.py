"""IQ recordings: those that a run saves, and any other that is to be decoded."""
