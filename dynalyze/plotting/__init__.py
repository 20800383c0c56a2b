"""Figures. Each function draws a finished result on an axis and computes nothing."""
