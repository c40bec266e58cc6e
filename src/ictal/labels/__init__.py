"""From annotations and tables to seizures, by one rule, for training and for scoring."""
