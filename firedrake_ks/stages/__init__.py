"""The few operations that every time scheme is written in."""
