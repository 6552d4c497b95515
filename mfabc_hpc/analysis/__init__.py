"""Numbers from stored runs: summaries, diagnostics, divergences and the verdict."""
