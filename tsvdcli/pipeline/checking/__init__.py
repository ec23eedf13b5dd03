"""An archive beside its original: the verifier, and what the page draws of the difference."""
