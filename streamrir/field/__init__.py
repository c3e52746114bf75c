"""A sound field, from a scan to its folder. `mapping` goes through the steps."""
