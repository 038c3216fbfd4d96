"""`zobench train`: from a file to a fine-tuned model."""
