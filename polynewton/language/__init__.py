"""From a model's text and data to a typed tree."""
