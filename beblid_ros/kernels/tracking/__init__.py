"""Following points between frames and between cameras."""
