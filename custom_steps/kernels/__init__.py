"""Compiled array kernels. They know arrays only, and are not part of the public interface."""
