"""Saving a solve's progress, and resuming from it."""
