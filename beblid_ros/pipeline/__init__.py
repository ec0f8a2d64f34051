"""Images to poses: the parts that the nodes share out among themselves, wired in one object."""
