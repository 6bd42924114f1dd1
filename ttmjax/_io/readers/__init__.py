"""One reader for each foreign format, and their shared parts."""
