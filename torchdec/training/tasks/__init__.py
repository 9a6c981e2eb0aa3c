"""What is trained: a model on its data. Each kind answers for itself what the loop needs to know."""
