"""The steppers that users hold, and their loop: history, progress, signals and warnings."""
