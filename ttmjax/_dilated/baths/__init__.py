"""The ways to make a joint process of thermal baths, and the expansion of C(t) that they share."""
