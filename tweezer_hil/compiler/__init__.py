"""The private compiler."""
