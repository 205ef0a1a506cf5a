"""Atoms with continuous parameters: dictionaries, joint refinement, and a pursuit that counts them."""
