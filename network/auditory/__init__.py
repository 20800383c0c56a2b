"""From sound to thalamic current, the cortical circuit, and entrainment."""
