"""Time schemes, and the one accepted step that they make."""
