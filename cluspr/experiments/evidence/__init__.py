"""The paper's claims, and what the trials say of each."""
