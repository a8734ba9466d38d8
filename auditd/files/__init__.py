"""Comparing the records of files, on one machine or many."""
