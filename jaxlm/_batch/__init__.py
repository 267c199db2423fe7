"""Many problems at once: on one core, on several, and on several devices."""
