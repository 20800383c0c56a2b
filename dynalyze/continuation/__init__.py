"""One pseudo-arclength driver for every kind of curve. It knows nothing of models."""
