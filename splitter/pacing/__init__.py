"""How much a link may send. docs/pacing.md explains the model; `python -m tests.sweep` judges a change."""
