"""What keeps state between frames: the front end and its stages."""
