"""Judging solutions: cross-check, audit, claims."""
