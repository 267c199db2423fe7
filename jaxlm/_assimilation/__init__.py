"""The parts of the 4D-Var layer: its inputs, covariances, observations and ensembles."""
