"""The bootstrap, simulated samples, and the workers that run them."""
