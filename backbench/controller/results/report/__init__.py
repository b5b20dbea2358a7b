"""A stored run as one page, and as figures for a paper."""
