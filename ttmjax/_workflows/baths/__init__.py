"""Long runs of models with baths, in which one tolerance chooses every size."""
