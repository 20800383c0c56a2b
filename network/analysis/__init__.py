"""Any network's cells on their diagrams, and the rates that those predict."""
