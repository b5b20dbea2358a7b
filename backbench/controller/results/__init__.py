"""All that only reads a run: tables, summaries, reports, replays and captures."""
