"""What a written page holds."""

import html
import json
import re


def figures(path):
    """Return each figure's data and layout by its caption."""
    found = re.findall(
        r'application/json">(.*?)</script>\s*<figcaption>(.*?)</figcaption>', path.read_text("utf-8")
    )
    return {html.unescape(caption): json.loads(figure) for figure, caption in found}


def figure(path, words):
    (match,) = (content for caption, content in figures(path).items() if words in caption)
    return match


def trace(figure, name):
    return [trace for trace in figure["data"] if trace["name"] == name][-1]


def words(path):
    """Return the text that a reader sees."""
    page = re.sub(r"<(script|style).*?</\1>", "", path.read_text("utf-8"), flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())
