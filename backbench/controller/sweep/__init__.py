"""Parameter sweeps: from a study file to stored draws, tables and figures. docs/how-to/sweeps.md describes them."""
