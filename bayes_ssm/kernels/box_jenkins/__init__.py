"""The likelihood of a Box-Jenkins model, and the moves between its structures."""
