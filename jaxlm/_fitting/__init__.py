"""Statistics on top of a solve: `curve_fit`, uncertainties, likelihoods and whitening."""
