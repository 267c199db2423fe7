"""The one iteration: a step, when to stop, and how one problem or many are run."""
