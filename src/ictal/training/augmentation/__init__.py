"""Random changes to a training batch. Nothing made up here reaches a validation or a test."""
