"""Figures, tables, HTML and LaTeX."""
