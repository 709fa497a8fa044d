"""Training and scoring activity models on labelled recordings."""
