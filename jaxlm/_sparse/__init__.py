"""Problems made of many small residuals: their structure, blocks and solvers."""
