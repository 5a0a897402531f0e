"""The compiled kernel that integrates a density, and its derivatives, over cells."""
