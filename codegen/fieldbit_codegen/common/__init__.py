"""What the build and the host share: errors, progress and file handling."""
