"""The targets for an NVIDIA GPU: a team of threads for each problem, all in one kernel."""
