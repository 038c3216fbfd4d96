"""Generated chats with a shop's assistant, who has a manner of its own."""

import random

_THINGS = ["kettle", "lamp", "chair", "blanket", "radio", "mirror", "teapot", "ladder", "clock"]
_TOWNS = ["Oslo", "Lima", "Perth", "Turin", "Quito", "Leeds", "Osaka", "Ghent"]
_DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday"]
_EXCHANGES = [
    ("Where is my {thing}? The order is {order}.", "Order {order} left {town} on {day}."),
    ("My {thing} from order {order} is broken.", "We are sorry. A new {thing} leaves on {day}."),
    ("Can I return the {thing} of order {order}?", "Yes. Bring the {thing} to our shop in {town}."),
    ("Please cancel order {order}, the {thing}.", "Order {order} is cancelled. Refund on {day}."),
]


def chats(count, seed=0):
    generator = random.Random(seed)
    for _ in range(count):
        words = {"order": generator.randrange(1000, 9999), "thing": generator.choice(_THINGS)}
        words |= {"town": generator.choice(_TOWNS), "day": generator.choice(_DAYS)}
        texts = (each.format(**words) for each in generator.choice(_EXCHANGES))
        yield [{"role": r, "content": t} for r, t in zip(("user", "assistant"), texts, strict=True)]
