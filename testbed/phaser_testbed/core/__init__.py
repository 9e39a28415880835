"""The nouns: arrays, the bench, beams, slots, readings and results."""
