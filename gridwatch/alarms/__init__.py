"""From assessments to alarms, and the life of each."""
