"""The native back end: a whole run as one module of explicit vector code."""
