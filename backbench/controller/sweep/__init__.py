"""Parameter sweeps: from a study file to stored draws, tables and figures. See docs/how-to/sweeps.md."""
