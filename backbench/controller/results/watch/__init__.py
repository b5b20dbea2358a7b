"""`backbench watch`: a page that follows a run. docs/how-to/watch.md describes it."""
