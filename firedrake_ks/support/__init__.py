"""Small helpers that know nothing of chemotaxis."""
