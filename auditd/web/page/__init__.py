"""The status page: files that are served as they are, and the data that they draw."""
