"""The entry points: from what users pass to a task for the loop, and back to a `Solution`."""
