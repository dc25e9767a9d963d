"""Distribution functions that keep their accuracy in the tails."""
