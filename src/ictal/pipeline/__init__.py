"""The one pipeline: samples and gaps go in; scores, events, their channels and unscored time come out."""
