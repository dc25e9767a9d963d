"""Kinds of left side: the rules through which a latent error is seen."""
