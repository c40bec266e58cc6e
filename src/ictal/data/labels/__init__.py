"""From annotations, events files and users' tables to seizures."""
