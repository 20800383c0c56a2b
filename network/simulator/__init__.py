"""Populations, synapses and recording, on the native and Brian2 back ends."""
