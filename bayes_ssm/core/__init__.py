"""What all families share: the two protocols, `RecordRV` and `Fit`, and reading a graph."""
