"""One engine for every orchestrated saga. A saga gives it a `Plan`: a list of steps."""
