"""Dynamic maximum entropy: the closures, and what they share."""
