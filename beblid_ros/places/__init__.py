"""Recognising places, the graph that joins them, and the file that keeps both."""
