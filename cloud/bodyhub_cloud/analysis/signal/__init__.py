"""One sensor's samples: the epoch grid, movement metrics, and the correction of its gain."""
