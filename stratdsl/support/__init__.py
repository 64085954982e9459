"""What every layer uses: the registry of calls, writing files, progress bars, and old pickles."""
