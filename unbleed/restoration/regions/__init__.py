"""Stage 2: the leaf's outline, and its background, pictures and marks that go through it."""
