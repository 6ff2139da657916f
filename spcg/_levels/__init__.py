"""The algebra of a large factor."""
