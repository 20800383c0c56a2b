"""The claims of the sources, put to the model."""
