"""The Lindblad generator, and the joint processes that it makes."""
