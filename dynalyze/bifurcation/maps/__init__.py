"""The whole picture in two parameters: every curve, and the regimes between them."""
