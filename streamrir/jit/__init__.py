"""Compiled inner loops, their linear algebra, and the threads that run them."""
