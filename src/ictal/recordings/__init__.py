"""What a recording is, and how its signals become a montage at one rate."""
