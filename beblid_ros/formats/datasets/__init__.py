"""Inputs that are not bags, a module for each layout."""
