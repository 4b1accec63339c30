"""The networks that torchvision does not have."""

from torch import nn


class SmallCNN(nn.Sequential):
    """Two convolutions and a linear layer, for 8 × 8 greyscale images.

    Every layer is smooth. A ReLU or a max-pool can turn a rounding difference into a different gradient, which would
    blur a comparison of two runs' weights.

    Args:
        num_classes: How many logits it returns.
        width: The channels of the first convolution. The second has twice as many.
    """

    def __init__(self, num_classes: int = 10, width: int = 16) -> None:
        super().__init__(
            nn.Conv2d(1, width, kernel_size=3, padding=1),
            nn.GroupNorm(1, width),
            nn.SiLU(),
            nn.Conv2d(width, 2 * width, kernel_size=3, stride=2, padding=1),
            nn.GroupNorm(1, 2 * width),
            nn.SiLU(),
            nn.Flatten(),
            nn.Linear(2 * width * 4 * 4, num_classes),
        )
