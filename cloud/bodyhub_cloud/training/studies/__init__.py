"""Three published studies, run again on public data. See docs/evidence/studies.md."""
