"""One step: its length, its mode, its retries, and the checks on a run."""
