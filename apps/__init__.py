"""Applications: from a user's data in physical units to a labelled answer and a picture."""
