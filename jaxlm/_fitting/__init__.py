"""Statistics on top of a solve: `curve_fit`, covariances and whitening."""
