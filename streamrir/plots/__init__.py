"""Figures. Only this package uses matplotlib."""
