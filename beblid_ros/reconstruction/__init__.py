"""From a folder of photographs to verified and refined matches, for COLMAP and hloc."""
