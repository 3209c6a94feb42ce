"""What is optimised: spaces, `Problem`, and the evaluator of its functions."""
