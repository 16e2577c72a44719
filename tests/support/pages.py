"""Finding things on the dashboard, and reading its canvases."""

import base64
import io
import math
from urllib.parse import quote

from PIL import Image, ImageColor


def address(server, track_id):
    return f"{server.url}/#/track/{quote(track_id, safe='')}"


def names(page):
    return page.get_by_test_id("track-row").get_by_role("link")


def chart(page, name):
    return page.get_by_test_id(f"{name}-chart").first.locator("canvas")


def picture(canvas):
    png = base64.b64decode(canvas.evaluate("(canvas) => canvas.toDataURL()").partition(",")[2])
    return Image.open(io.BytesIO(png)).convert("RGBA")


def colours(canvas):
    """The colours that the canvas holds where it is not faint."""
    image = picture(canvas)
    return {pixel[:3] for _, pixel in image.getcolors(image.width * image.height) if pixel[3] > 100}


def colour_of(canvas, mark):
    script = "(node, name) => getComputedStyle(node).getPropertyValue(`--${name}`).trim()"
    return ImageColor.getrgb(canvas.evaluate(script, mark))


def draws(canvas, *marks):
    """Whether the canvas has the style sheet's colour of each mark."""
    found = colours(canvas)
    wanted = [colour_of(canvas, mark) for mark in marks]
    return all(any(math.dist(colour, it) < 8 for colour in found) for it in wanted)


def drag(page, target, start, end):
    """Across the middle of an element, from one share of its width to another."""
    target.scroll_into_view_if_needed()
    box = target.bounding_box()
    y = box["y"] + box["height"] / 2
    page.mouse.move(box["x"] + start * box["width"], y)
    page.mouse.down()
    page.mouse.move(box["x"] + end * box["width"], y, steps=4)
    page.mouse.up()
