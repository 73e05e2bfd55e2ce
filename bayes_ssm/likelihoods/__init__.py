"""A folder for each family of records. They share no code but the face of `gaussian`."""
