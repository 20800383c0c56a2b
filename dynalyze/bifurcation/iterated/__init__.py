"""Maps: fixed points and cycles, their bifurcations and curves, and orbit diagrams."""
