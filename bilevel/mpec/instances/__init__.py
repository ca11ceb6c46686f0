"""Bilevel instances as MibS and the instance libraries keep them: an MPS file and an AUX file."""
