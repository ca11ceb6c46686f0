"""Networks, their matrices and their file formats."""
