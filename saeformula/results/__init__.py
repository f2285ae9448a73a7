"""Assembling a result, and all that can be done with one."""
