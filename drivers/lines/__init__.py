"""The backend `lines`: any device that sends a line of numbers for each sample. See docs/lines.md."""
