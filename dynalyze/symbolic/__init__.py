"""The model: parsing, exact derivatives, code generation and the compile cache."""
