"""The recipes' networks, as classes that a config file can name."""

from torch import nn
from torchvision.models.resnet import BasicBlock, ResNet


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


class AlexNet(nn.Sequential):
    """AlexNet's five convolutions and three linear layers, sized for 32 × 32 colour images.

    BatchNorm takes the place of local response normalisation, which lets it bear the rate of a large global batch.

    Args:
        num_classes: How many logits it returns.
        width: The channels of the first convolution. Every other layer is in proportion.
    """

    def __init__(self, num_classes: int = 10, width: int = 64) -> None:
        hidden = 8 * width
        super().__init__(
            _convolution(3, width, kernel_size=5, stride=2),
            nn.MaxPool2d(2),
            _convolution(width, 3 * width),
            nn.MaxPool2d(2),
            _convolution(3 * width, 6 * width),
            _convolution(6 * width, 4 * width),
            _convolution(4 * width, 4 * width),
            nn.MaxPool2d(2),
            nn.Flatten(),
            nn.Dropout(),
            nn.Linear(4 * width * 2 * 2, hidden),
            nn.ReLU(),
            nn.Dropout(),
            nn.Linear(hidden, hidden),
            nn.ReLU(),
            nn.Linear(hidden, num_classes),
        )


class ResNet34(ResNet):  # type: ignore[misc]
    """torchvision's ResNet-34, untrained. Each block starts as the identity, which helps with large global batches.

    Args:
        num_classes: How many logits it returns.
    """

    def __init__(self, num_classes: int = 1000) -> None:
        super().__init__(BasicBlock, [3, 4, 6, 3], num_classes, zero_init_residual=True)


def _convolution(inputs: int, outputs: int, kernel_size: int = 3, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, kernel_size, stride, padding=kernel_size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU())
