"""The model as flat buffers: weights on their way out, and payloads on their way back."""
