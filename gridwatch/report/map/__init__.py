"""The network as a drawing, for the status page and for the report of a study."""
