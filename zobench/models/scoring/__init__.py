"""From examples to tokens, losses, scores and generated answers."""
