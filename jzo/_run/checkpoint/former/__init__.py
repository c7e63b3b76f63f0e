"""What is kept only to open the checkpoints, pickles and logs of earlier releases."""
