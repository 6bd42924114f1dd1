"""The influence functional of all the baths, compressed into a small joint process."""
