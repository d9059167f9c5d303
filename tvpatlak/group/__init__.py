"""The group level: from the fitted scans of a study to its tables, its comparison of groups, and its page."""
