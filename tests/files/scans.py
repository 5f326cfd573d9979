"""A small scan, and ways to save it and to check what is read."""

import numpy as np
import PIL.Image
from numpy.testing import assert_array_equal

from rb_dolfinx.files.images import read_image

# Indexed [z, y, x], with no symmetry, and a width that fills no whole byte.
STACK = np.random.default_rng(0).integers(3, size=(12, 6, 11)).astype(np.uint8)
COLOURS = np.array([[255, 0, 0], [0, 255, 0], [0, 0, 255]], np.uint8)


def reads_as(path, stack=STACK, **options):
    """Read an image that must be this [z, y, x] array, and whose shape `fits` must hear."""
    shapes = []
    image = read_image(path, fits=shapes.append, **options)
    assert image.labels.dtype.kind in "iu"
    assert image.labels.shape == stack.T.shape
    assert_array_equal(image.labels, stack.T)
    assert shapes[-1] == image.labels.shape
    return image


def says(image, words):
    return any(words in notice for notice in image.notices)


def save_pages(path, pictures, **options):
    first, *others = pictures
    first.save(path, save_all=True, append_images=others, **options)


def save_slices(folder, pictures, name="s{}.png"):
    for number, picture in enumerate(pictures):
        picture.save(folder / name.format(number))


def greys(stack=STACK):
    return [PIL.Image.fromarray(layer) for layer in stack]


def indexed(layer, palette):
    picture = PIL.Image.fromarray(layer)
    picture.putpalette(np.array(palette, np.uint8).tobytes())
    return picture
