"""The proof that every point of a set has an AC solution inside a box. See docs/proof.md."""
