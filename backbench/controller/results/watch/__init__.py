"""`backbench watch`: a page that follows a run. docs/watch.md describes it."""
