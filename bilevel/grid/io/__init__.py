"""One file or folder per case format."""
