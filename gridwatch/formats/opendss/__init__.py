"""OpenDSS scripts. The engine only reads them, and solves once for a check."""
